"""What is known of a file of signals before it is read, and the arranging of its samples and channels."""

import dataclasses
import math
import warnings
from collections.abc import Sequence

import numpy


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the flags and the training data say about a file of signals."""

    encoding: str | None = None
    label: str = "label"
    columns: Sequence[str] = ()  # those of the samples, if they are named
    time_axis: str | None = None  # "first" or "last"
    needs_labels: bool = True
    channels: int | None = None
    length: int | None = None  # that of every training signal, if they all had one
    decimal: str | None = None
    sound_dir: str | None = None
    segment_unit: str | None = None  # "seconds", "samples" or "unused"
    seconds: float = math.inf  # the most of a recording that is used
    has_classes: bool = False  # whether the training labels were classes
    # As in the training table:
    label_place: int | None = None  # if it had no header; -1 is the last column
    header: Sequence[str] = ()  # the first names of its samples' columns
    channel_names: Sequence[str] = ()  # such as `x_#`
    usual_decimal: str | None = None


# The hints that are saved with a model.
SAVED = (
    "label",
    "columns",
    "time_axis",
    "decimal",
    "segment_unit",
    "label_place",
    "header",
    "channel_names",
    "usual_decimal",
)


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
