"""Walks the files of a folder, a tar archive or a zip archive. All readers find their files here."""

import contextlib
import functools
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from hf_longconv.common.wording import some_of
from hf_longconv.data.containers import DAMAGED_ARCHIVE, NOT_DATA, decompressed, open_bytes, zip_members

_HIDDEN = (".", "__MACOSX")


class Member(NamedTuple):
    """A file of the folder or archive `root`. One of an archive can be read only until the walk ends."""

    root: Path
    name: PurePath
    open_in_archive: Callable[[], Any] | None = None

    def source(self) -> Path | bytes:
        """The file's path or, in an archive, its bytes."""
        if self.open_in_archive is None:
            return self.root / self.name
        with _naming_damage(self.root), self.open_in_archive() as file:
            return file.read()

    def unpacked(self) -> IO[bytes]:
        """Opens the file, which may itself be compressed."""
        return decompressed(self.open_in_archive()) if self.open_in_archive else open_bytes(self.root / self.name)


def is_archive(path: Path) -> bool:
    """Whether `path` is named as a tar archive, or is a zip archive of several files in folders."""
    if path.suffix.lower() == ".zip" and path.is_file():
        return len(names := zip_members(path)) > 1 and any("/" in name for name in names)
    return ".tar" in map(str.lower, path.suffixes) or path.suffix.lower() == ".tgz"


def is_collection(path: Path) -> bool:
    """Whether `path` is a folder or an archive."""
    return path.is_dir() or is_archive(path)


def walk(root: Path, ignored: Collection[Path] = ()) -> Iterator[Member]:
    """Yields the files under `root` at any depth, but for hidden ones. A plain file, or a zip of one, has none.

    Links are followed. The `ignored` paths, which must be resolved, are left out.
    """
    if root.is_dir():
        yield from (Member(root, path.relative_to(root)) for path in _files_under(root, ignored, ()))
    elif root.suffix.lower() == ".zip" and len(names := zip_members(root)) > 1:
        with zipfile.ZipFile(root) as zipped:
            if any(member.flag_bits & 1 for member in zipped.infolist()):
                raise ValueError(f"{root} has a password, so unpack it")
            yield from (Member(root, PurePath(name), functools.partial(zipped.open, name)) for name in sorted(names))
    elif is_archive(root):
        with _naming_damage(root), tarfile.open(root) as tar:
            for file in tar:
                if file.isfile() and not any(part.startswith(_HIDDEN) for part in PurePath(file.name).parts):
                    yield Member(root, PurePath(file.name), functools.partial(tar.extractfile, file))


def files_of(path: Path, ignored: Collection[Path] = ()) -> list[Path]:
    """Lists the files that `walk` finds in a folder; or `path` itself, if it is no folder."""
    return [path / member.name for member in walk(path, ignored)] if path.is_dir() else [path]


def is_data(name: PurePath) -> bool:
    """Whether a file is neither a README, a licence or the like, nor in a folder of such a name."""
    return not any(map(NOT_DATA.match, name.parts))


def warn_of_left_out(root: Path, names: Iterable[PurePath], reason: str) -> None:
    """Names the files under `root` that are not read: the first of each kind, and then others."""
    if names := sorted(filter(is_data, names), key=lambda name: len(name.parts)):
        kinds = {name.suffix: name for name in reversed(names)}
        listed = some_of([str(name) for name in dict.fromkeys([*sorted(kinds.values()), *names])], len(kinds) + 4)
        warnings.warn(f"{root}: {listed} will not be read: {reason}", stacklevel=1)


def _files_under(folder: Path, ignored: Collection[Path], above: tuple[Path, ...]) -> Iterator[Path]:
    if (resolved := folder.resolve()) in above:  # a link in a circle
        return
    unwanted = {path.name for path in ignored if path.parent == resolved}
    for path in sorted(folder.iterdir()):
        if not (path.name.startswith(_HIDDEN) or path.name in unwanted):
            yield from _files_under(path, ignored, (*above, resolved)) if path.is_dir() else [path]


@contextlib.contextmanager
def _naming_damage(archive: Path) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{archive} is truncated or damaged: {error}") from None
