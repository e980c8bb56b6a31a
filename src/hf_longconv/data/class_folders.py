"""Reads `CLASS/FILE` trees, from a folder, a tar archive or a zip archive."""

import contextlib
import functools
import itertools
import tarfile
import zipfile
from collections.abc import Callable, Container, Iterator
from pathlib import Path, PurePath
from typing import Any

from hf_longconv.data.containers import DAMAGED_ARCHIVE, zip_members

_UNLABELLED = "unsup"  # IMDB's reviews without a rating
_SAMPLED_MEMBERS = 200  # listing a whole archive takes as long as unpacking it


def list_files(root: Path) -> list[Path]:
    """Lists the files in the subfolders of `root`, at any depth; or `root` itself, if it is not a folder."""
    if not root.is_dir():
        return [root]
    return sorted(path for folder in root.iterdir() if folder.is_dir() for path in folder.rglob("*") if path.is_file())


def is_archive(path: Path) -> bool:
    """Whether `path` is named as a tar archive, or is a zip archive of several files in folders."""
    if path.suffix.lower() == ".zip" and path.is_file():
        return len(names := zip_members(path)) > 1 and any("/" in name for name in names)
    return ".tar" in map(str.lower, path.suffixes) or path.suffix.lower() == ".tgz"


def suffixes_in(root: Path) -> set[str]:
    """The endings of the files in class folders, or of an archive's first files. Empty for any other file."""
    names: list[PurePath] = []
    if root.is_dir():
        names += (path.relative_to(root) for path in list_files(root))
    elif is_archive(root):
        with open_archive(root) as members:
            names += (name for name, _ in itertools.islice(members, _SAMPLED_MEMBERS))
    return {name.suffix.lower() for name in names if _is_example(name, [name.suffix.lower()])}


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
    """Reads the examples of an archive.

    An archive may wrap its classes in further folders, so a file's class is the folder that it is in.
    """
    parents = set()  # the folders that hold class folders
    with open_archive(path) as members:
        for name, open_member in members:
            if _is_example(name, suffixes):
                parents.add(str(name.parent.parent))
                if len(parents) > 1:  # the test data would be trained on
                    both = " and ".join(sorted(parents))
                    raise ValueError(f"{path} holds both {both}. Unpack it, and pass --data_dir")
                with open_member() as file:
                    content = file.read()
                yield PurePath(*name.parts[-2:]), content


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Iterator[tuple[PurePath, Callable[[], Any]]]]:
    """Gives the name of each file of an archive, with a function that opens it."""
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped:
                if any(member.flag_bits & 1 for member in zipped.infolist()):
                    raise ValueError(f"{path} has a password, so unpack it")
                yield ((PurePath(name), functools.partial(zipped.open, name)) for name in sorted(zip_members(path)))
        else:
            with tarfile.open(path) as tar:
                yield ((PurePath(x.name), functools.partial(tar.extractfile, x)) for x in tar if x.isfile())
    except (tarfile.TarError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
