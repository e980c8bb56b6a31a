"""Reads `CLASS/FILE` trees, from a folder or a tar archive."""

import tarfile
from collections.abc import Container, Iterator
from pathlib import Path, PurePath

from hf_longconv.data.containers import DAMAGED_ARCHIVE

_UNLABELLED = "unsup"  # IMDB's reviews without a rating


def list_files(root: Path) -> list[Path]:
    if not root.is_dir():
        return [root]
    return sorted(path for folder in root.iterdir() if folder.is_dir() for path in folder.rglob("*") if path.is_file())


def is_archive(path: Path) -> bool:
    """Whether `path` is named as a tar archive."""
    return ".tar" in path.suffixes or path.suffix == ".tgz"


def read_files(root: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    """Each example's name, which starts with its class, and its content."""
    return (_read_folder if root.is_dir() else _read_archive)(root, suffixes)


def _is_example(name: PurePath, suffixes: Container[str]) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
    return not is_hidden and name.suffix.lower() in suffixes and name.parent.name not in ("", _UNLABELLED)


def _read_folder(root: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    for path in list_files(root):
        if _is_example(name := path.relative_to(root), suffixes):
            yield name, path.read_bytes()


def _read_archive(path: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    """An archive may wrap its classes in further folders, so a file's class is the folder that it is in."""
    homes = set()
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePath(member.name)
                if member.isfile() and _is_example(name, suffixes) and (file := archive.extractfile(member)):
                    homes.add(str(name.parent.parent))
                    if len(homes) > 1:  # the test data would be trained on
                        raise ValueError(
                            f"{path} holds both {' and '.join(sorted(homes))}. Unpack it, and pass --data_dir"
                        )
                    yield PurePath(*name.parts[-2:]), file.read()
    except (tarfile.TarError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
