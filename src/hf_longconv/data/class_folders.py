"""Reads `CLASS/FILE` trees, from a folder or a tar archive."""

import tarfile
from collections.abc import Container, Iterator
from pathlib import Path, PurePath

from hf_longconv.data.containers import DAMAGED_ARCHIVE

_UNLABELLED = "unsup"  # IMDB's reviews without a rating


def list_files(root: Path) -> list[Path]:
    """Lists the files in the subfolders of `root`, at any depth; or `root` itself, if it is not a folder."""
    if not root.is_dir():
        return [root]
    return sorted(path for folder in root.iterdir() if folder.is_dir() for path in folder.rglob("*") if path.is_file())


def is_archive(path: Path) -> bool:
    """Whether `path` is named as a tar archive."""
    return ".tar" in path.suffixes or path.suffix == ".tgz"


def read_files(root: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    """Yields the name, which starts with the class, and the content of each file with one of the `suffixes`."""
    if not root.is_dir():
        return _read_archive(root, suffixes)
    names = (path.relative_to(root) for path in list_files(root))
    return ((name, (root / name).read_bytes()) for name in names if _is_example(name, suffixes))


def _is_example(name: PurePath, suffixes: Container[str]) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
    return not is_hidden and name.suffix.lower() in suffixes and name.parent.name not in ("", _UNLABELLED)


def _read_archive(path: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    """Reads the examples of a tar archive.

    An archive may wrap its classes in further folders, so a file's class is the folder that it is in.
    """
    parents = set()  # the folders that hold class folders
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePath(member.name)
                if member.isfile() and _is_example(name, suffixes) and (file := archive.extractfile(member)):
                    parents.add(str(name.parent.parent))
                    if len(parents) > 1:  # the test data would be trained on
                        both = " and ".join(sorted(parents))
                        raise ValueError(f"{path} holds both {both}. Unpack it, and pass --data_dir")
                    yield PurePath(*name.parts[-2:]), file.read()
    except (tarfile.TarError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
