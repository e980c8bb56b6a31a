"""Writes a command's output folder, and refuses to if the folder holds files that a user added or changed."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

from hf_longconv.common.folder_lock import check_can_write, locked
from hf_longconv.common.whole_files import move_over, scratch_folder

_RECORD = ".written-by-hf-longconv.json"


def check_writable(folder: Path) -> None:
    """Raises unless `folder` is new, is empty, or holds nothing but files that `writing` put there."""
    folder = folder.resolve()  # otherwise `missing/../existing` would look like a new folder
    check_can_write(folder)
    _check_unchanged(folder)


def _check_unchanged(folder: Path) -> None:
    written = _recorded_digests(folder)
    for path in _visible_entries(folder):
        if path.name not in written or not path.is_file() or _digest(path) != written[path.name]:
            raise FileExistsError(
                f"{folder} holds {path.name}, which this command did not write or which has changed since. "
                "Nothing was overwritten: choose another --output_dir."
            )


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Yields a scratch folder to fill. Once all its files are written, they replace those in `folder`."""
    folder = folder.resolve()
    with locked(folder), scratch_folder(folder) as scratch:
        yield scratch
        digests = {path.name: _digest(path) for path in scratch.iterdir()}
        (scratch / _RECORD).write_text(json.dumps(digests, indent=1))
        _check_unchanged(folder)
        for path in _visible_entries(folder):
            if path.name not in digests:
                path.unlink()
        for path in list(scratch.iterdir()):
            move_over(path, folder / path.name)


def _visible_entries(folder: Path) -> list[Path]:
    """Lists the folder without its hidden files, such as a file manager's, which are never read or replaced."""
    return sorted(folder.glob("[!.]*"))


def _recorded_digests(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _RECORD).read_bytes()))
    except (FileNotFoundError, TypeError, ValueError):  # with no readable record, every file counts as the user's
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
