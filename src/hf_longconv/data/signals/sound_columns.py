"""Reads the columns of a table of sound: a file's name or bytes, and perhaps `start`, `stop` and `split`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_longconv.data.cells import as_number, numbers_of
from hf_longconv.data.signals import sound
from hf_longconv.data.signals.stored import pack_signal
from hf_longconv.data.splits import SPELLINGS

_SPLITS = {word: split for split, words in SPELLINGS.items() for word in words}
_SPLITS |= {"training": "train", "testing": "test"}
_FEWEST_SAMPLES = 100  # of a segment whose whole numbers are taken to count samples


def is_sound(cell: Any) -> bool:
    """Whether a cell holds sound, or names a file of it."""
    if isinstance(cell, dict):  # as `datasets` stores sound, or as it once decoded it
        if (cell.get("bytes") or b"")[:4] in (b"fLaC", b"OggS") or (cell.get("bytes") or b"")[8:12] == b"WAVE":
            return True
        if {"array", "sampling_rate"} <= cell.keys():
            return True
    return (path_in(cell) or "").lower().endswith(sound.SUFFIXES)


def path_in(cell: Any) -> str | None:
    """The name of a cell's file."""
    path = cell.get("path") if isinstance(cell, dict) else cell
    return path.strip() if isinstance(path, str) else None


def file_named(name: str, folder: Path) -> Path:
    """The file of this name, whose path starts at `folder`."""
    return folder / name if (folder / name).exists() else folder / name.replace("\\", "/")  # as Windows writes it


def read_sound(cell: Any, place: str, folder: Path, seconds: float, segment: sound.Segment | None) -> bytes:
    """The stored signal of a cell. For the last two arguments, see `decode_sound`."""
    if isinstance(cell, dict) and cell.get("array") is not None:
        return pack_signal(numbers_of(cell["array"], place)[:, None], place, cell.get("sampling_rate"))
    if isinstance(cell, dict) and cell.get("bytes"):
        return sound.decode_sound(cell["bytes"], place, seconds)
    if not (name := path_in(cell)):
        raise ValueError(f"{place} names no sound file")
    if not (file := file_named(name, folder)).is_file():
        raise FileNotFoundError(f"{place} names {file}, which does not exist. Name the sound's folder with --sound_dir")
    return sound.decode_sound(file, place, seconds, segment)


def segment_unit(ends: Sequence[tuple[Any, Any]], place: str) -> str:
    """Tells from some pairs of `start` and `stop` what they count: seconds if any has a fraction, and else samples."""
    pairs = [(as_number(start) or 0.0, as_number(stop) or 0.0) for start, stop in ends]
    if any(number % 1 > 0 for pair in pairs for number in pair):
        return "seconds"
    if any(stop - start < _FEWEST_SAMPLES for start, stop in pairs):
        raise ValueError(f"{place} has `start` and `stop`; pass --segment_unit with `seconds`, `samples` or `unused`")
    return "samples"


def split_named(cell: Any) -> str | None:
    """The split that a cell names, if any."""
    return _SPLITS.get(str(cell).strip().lower())
