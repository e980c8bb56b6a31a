"""Locks an output folder, so that only one command at a time writes to it."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from hf_longconv.common.whole_files import remove_stale_scratch

_LOCK = ".hf-longconv.lock"


def check_can_write(folder: Path) -> None:
    """Raises if `folder` is a file, cannot be made or written to, or is in use. It leaves nothing behind."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, not a folder")
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(f"cannot write to {folder}: {error.strerror}") from None
    if (folder / _LOCK).exists():
        with locked(folder):
            pass


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes `folder` if need be, and locks it. The lock is freed when the process ends, even if it is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise OSError(f"another run is using {folder}. Wait for it, or choose another --output_dir") from None
    with held:
        try:
            remove_stale_scratch(folder)
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows cannot remove a file that is open
                (folder / _LOCK).unlink()
