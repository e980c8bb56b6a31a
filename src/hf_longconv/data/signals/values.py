"""Turns cells and nested lists into arrays of samples, and finds their axis of time."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy

from hf_longconv.data.series.cells import is_missing


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the flags, and a saved model, say about a file of signals."""

    encoding: str | None = None
    label: str = "label"
    columns: Sequence[str] = ()  # those of the samples, if they are named
    time_axis: str | None = None  # "first" or "last"
    needs_labels: bool = True
    channels: int | None = None
    length: int | None = None  # that of every training signal, if they all had one


def numbers_of(cells: Sequence[Any], place: str) -> numpy.ndarray:
    """Reads numbers, or their spellings, with NaN for a missing one."""
    try:
        values = numpy.array(cells, float)
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is not None and values.ndim == 1:
        return values
    numbers = list(map(as_number, cells))
    if None in numbers:
        raise ValueError(f"{place} has {str(cells[numbers.index(None)])[:40]!r} where a number should be")
    return numpy.array(numbers)


def as_number(cell: Any) -> float | None:
    """A cell's number, which may have a decimal comma. NaN if it is missing, and None if it is anything else."""
    if cell is None or (isinstance(cell, str) and is_missing(cell.strip())):
        return numpy.nan
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError, OverflowError):
        return None


def side_by_side(channels: Sequence[numpy.ndarray]) -> numpy.ndarray:
    """Joins channels into `(samples, channels)`. NaN fills the end of a shorter one."""
    samples = numpy.full((max(map(len, channels), default=0), len(channels)), numpy.nan)
    for index, channel in enumerate(channels):
        samples[: len(channel), index] = channel
    return samples


def is_time_first(shapes: Sequence[tuple[int, int]], hints: Hints, place: str) -> bool:
    """Whether signals of these two-dimensional `shapes` are `(samples, channels)`, and not the other way round."""
    if hints.time_axis:
        return hints.time_axis == "first"
    firsts, lasts = map(set, zip(*shapes, strict=True))
    for channels in (hints.channels, 1):
        if (lasts == {channels}) != (firsts == {channels}):
            return lasts == {channels}
    if (len(firsts) == 1) != (len(lasts) == 1):  # lengths may vary, and the number of channels may not
        return len(lasts) == 1
    first, last = max(firsts), max(lasts)
    if first == last:
        raise ValueError(f"{place} has signals of {first} by {last} values; pass --time_axis first or --time_axis last")
    taken, other = ("first", "last") if first > last else ("last", "first")
    warnings.warn(
        f"{place}: a signal's {taken} axis is read as time, which gives {min(first, last):,} channels of "
        f"{max(first, last):,} samples. If that is wrong, pass --time_axis {other}",
        stacklevel=1,
    )
    return first > last
