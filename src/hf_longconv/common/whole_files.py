"""Writes files and folders so that they appear whole or not at all, even if the power fails."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil
from safetensors import SafetensorError

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def naming_failure(path: Path) -> Iterator[None]:
    """Turns a failed write into an `OSError` that names `path`.

    The error for a full disk names no file, and the error of safetensors is not an `OSError`.
    """
    try:
        yield
    except (OSError, SafetensorError) as error:
        if isinstance(error, OSError) and (error.filename or not error.errno):
            raise
        raise OSError(f"could not write {path}: {error}") from error


@contextlib.contextmanager
def writing_folder(folder: Path, partial: Path, resumes: bool = False) -> Iterator[Path]:
    """Yields the folder `partial` to fill, and then renames it to `folder`.

    With `resumes`, `partial` is kept after an interruption or any error but a `ValueError`, for a later call to go on.
    """
    if not resumes:
        shutil.rmtree(partial, ignore_errors=True)
    try:
        with naming_failure(folder):
            partial.mkdir(exist_ok=True)
            yield partial
            for path in (*partial.iterdir(), partial):
                _flush(path)
            partial.rename(folder)
            _flush(folder.parent)
    except BaseException as error:
        if not resumes or isinstance(error, ValueError):  # bad data, once fixed, is written to another folder
            shutil.rmtree(partial, ignore_errors=True)
        raise


@contextlib.contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """Yields a hidden folder in `parent`, and removes it afterwards, even if SIGTERM or a hang-up ends the process."""

    def remove_and_end(number: int, _: object) -> None:
        """Removes the folder, and then lets the signal end the process as usual."""
        shutil.rmtree(name, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with (
        tempfile.TemporaryDirectory(prefix=f".partial-{os.getpid()}-", dir=parent) as name,
        contextlib.ExitStack() as restoring,
    ):
        for number in _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) == signal.SIG_DFL:
                restoring.callback(signal.signal, number, signal.signal(number, remove_and_end))
        yield Path(name)


def remove_stale_scratch(folder: Path) -> None:
    """Removes the scratch folders that killed processes have left in `folder`."""
    for path in folder.glob(".partial-*-*"):
        if (process := path.name.split("-")[1]).isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(path, ignore_errors=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a file to fill, which then takes the place of `path`, or of the file that `path` links to."""
    is_device = path.exists() and not path.is_file()
    target = path if is_device else path.resolve()
    with naming_failure(path), scratch_folder(None if is_device else target.parent) as scratch:
        yield (partial := scratch / "output")
        move_over(partial, target)


def move_over(new: Path, path: Path) -> None:
    """Moves the file `new` to `path`. A file that is there keeps its mode and its owner, and a link stays a link."""
    if path.exists() and not path.is_file():  # a device or a pipe, which a rename would destroy
        with new.open("rb") as source, path.open("wb") as device:
            return shutil.copyfileobj(source, device)
    if path.is_symlink():  # its target may be on another disk
        with replacing(path) as partial:
            shutil.move(new, partial)
        return None
    _flush(new)
    if path.exists():
        with contextlib.suppress(PermissionError, AttributeError):  # only root may give a file away
            os.chown(new, path.stat().st_uid, path.stat().st_gid)
        shutil.copymode(path, new)
    new.replace(path)


def replace_text(path: Path, text: str) -> None:
    """Writes `text` to `path` as UTF-8. If that fails, the old file stays as it was."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def refuse_to_replace(outputs: Iterable[Path], inputs: Iterable[Path], flag: str) -> None:
    """Raises if one of `outputs` is one of `inputs`, under any name. `flag` is the one that names the outputs."""
    existing = [path for path in outputs if path.exists()]
    for source in inputs if existing else ():
        for output in existing:
            if source.exists() and output.samefile(source):
                advice = f"choose another {flag}"
                raise FileExistsError(f"{output} is the input or part of it, and would be replaced; {advice}")


def _flush(path: Path) -> None:
    """Waits until a file's content, or a folder's list of names, is on the disk."""
    if os.name == "posix":  # elsewhere, neither a folder nor a read-only file can be flushed
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
