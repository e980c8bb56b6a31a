"""Finds the signals in a table: a column of sound, columns of lists, or a column for each sample."""

import collections
import dataclasses
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import as_number, is_date, is_number, numbers_of
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.signals.rows import IDENTIFIER, Record
from hf_longconv.data.signals.sound import Segment
from hf_longconv.data.signals.sound_columns import is_sound, read_sound, segment_unit
from hf_longconv.data.signals.stored import pack_signal
from hf_longconv.data.signals.values import Hints, is_time_first, side_by_side

FEWEST_SAMPLES = 4  # fewer columns of numbers are taken for something else
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")  # such as `x12`, `acc_z_3` or `900.5nm`
_LIST_AS_TEXT = re.compile(r"\[[\s\[]*(?i:[-.\d]|nan|null)")


@dataclasses.dataclass
class TableLayout:
    """The columns that hold a row's signal."""

    kind: Literal["sound", "lists", "numbered", "timed", "named"]  # the last three have a column for each sample
    columns: list[str]  # those of sound are the file's, and then any `start` and `stop`
    channel_names: Sequence[str] = ("",)  # of a wide table, whose `columns` come channel by channel
    is_time_first: bool = True  # of nested lists
    left_out: Sequence[str] = ()  # columns of numbers that are neither samples, the label nor an id
    segment_unit: str | None = None

    def signal(self, cells: list[Any], place: str, folder: Path, hints: Hints, mark: str = ".") -> bytes:
        """The stored signal of a row's cells, whose numbers have the decimal `mark`. A path starts at `folder`."""
        if self.kind == "sound":
            ends = numbers_of(cells[1:], place, mark).tolist()
            segment = Segment(ends[0], ends[1], self.segment_unit == "seconds") if ends else None
            return read_sound(cells[0], place, folder, hints.seconds, segment)
        if self.kind == "lists":
            return pack_signal(side_by_side([x for cell in cells for x in self._channels(cell, place)]), place)
        return pack_signal(numbers_of(cells, place, mark).reshape(len(self.channel_names), -1).T, place)

    def _channels(self, cell: Any, place: str) -> list[numpy.ndarray]:
        if (values := as_list(cell)) is None:
            raise ValueError(f"{place} has {str(cell)[:40]!r} where a list of numbers should be")
        if not values or not all(isinstance(value, list) for value in values):
            return [numbers_of(values, place)]
        if not self.is_time_first:
            return [numbers_of(channel, place) for channel in values]
        if len(set(map(len, values))) > 1:
            raise ValueError(f"{place} has samples with different numbers of channels")
        return [numbers_of(channel, place) for channel in zip(*values, strict=True)]


def find_layout(records: Sequence[Record], hints: Hints, place: str) -> TableLayout | None:
    """The layout that a table's first `records` have. None if they hold no signals."""
    names = list(dict.fromkeys(name for record in records for name in record))
    if hints.columns:
        names = [names[index] for index in find_columns(names, hints.columns, place)]
    else:
        names = [name for name in names if name.strip().casefold() != hints.label.casefold()]
    cells = {name: [record[name] for record in records if record.get(name) is not None] for name in names}
    if sounds := [name for name in names if 2 * sum(map(is_sound, cells[name])) > len(cells[name])]:
        embedded = [name for name in sounds if isinstance(cells[name][0], dict)]  # its path often has a column too
        if len(embedded or sounds) > 1:
            raise ValueError(f"{place} has sound in {some_quoted(sounds)}; choose with --signal_column_names")
        return TableLayout("sound", embedded) if embedded else _sound_layout(sounds[0], records, hints, place)
    names = [name for name in names if hints.columns or not IDENTIFIER.fullmatch(name)]
    if lists := [name for name in names if any(map(holds_numbers, cells[name]))]:
        values = (as_list(cell) for name in lists for cell in cells[name])
        shapes = [(len(rows), len(rows[0])) for rows in values if rows and isinstance(rows[0], list)]
        return TableLayout("lists", lists, is_time_first=not shapes or is_time_first(shapes, hints, place))
    if hints.columns:
        return TableLayout("named", names)
    return _wide_layout(names, cells, hints, place)


def _sound_layout(column: str, records: Sequence[Record], hints: Hints, place: str) -> TableLayout:
    by_word = {name.strip().casefold(): name for name in records[0]}
    if hints.segment_unit == "unused" or not {"start", "stop"} <= by_word.keys():
        return TableLayout("sound", [column])
    start, stop = by_word["start"], by_word["stop"]
    unit = hints.segment_unit or segment_unit([(row.get(start), row.get(stop)) for row in records], place)
    return TableLayout("sound", [column, start, stop], segment_unit=unit)


def _wide_layout(names: list[str], cells: dict[str, list[Any]], hints: Hints, place: str) -> TableLayout | None:
    """Takes the largest families of numbered columns, each as a channel; or else every column of numbers."""
    # One slip does not make a column text: reading that row then reports it.
    numeric = {name for name in names if 2 * sum(as_number(x) is None for x in cells[name]) <= len(cells[name])}
    families = collections.defaultdict(list)
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            families[match[1], match[3]].append((float(match[2]), name))
    groups = {"#".join(stem): [name for _, name in sorted(members)] for stem, members in sorted(families.items())}
    groups = {stem: group for stem, group in groups.items() if 2 * len(numeric.intersection(group)) > len(group)}
    size = max(map(len, groups.values()), default=0)
    channels = [stem for stem, group in groups.items() if len(group) == size]
    if size >= FEWEST_SAMPLES and len(groups) > 1 and hints.channels in (None, 1):
        times = [name for name in names if name in numeric and _is_a_time(name)]
        if 2 * len(times) > len(numeric):
            return TableLayout("timed", times, left_out=sorted(numeric.difference(times)))
    if size >= FEWEST_SAMPLES and 2 * size * len(channels) > len(numeric):
        if len(hints.channel_names) > 1 and channels != list(hints.channel_names):
            channels = [channels[index] for index in find_columns(channels, hints.channel_names, place)]
        columns = [name for stem in channels for name in groups[stem]]
        return TableLayout("numbered", columns, channels, left_out=sorted(numeric.difference(columns)))
    columns = [name for name in names if name in numeric and any(as_number(x) == as_number(x) for x in cells[name])]
    return TableLayout("named", columns) if len(columns) >= FEWEST_SAMPLES else None


def _is_a_time(name: str) -> bool:
    from hf_longconv.data.series.times import periods_as_dates  # which imports pandas

    return not is_number(name) and is_date(periods_as_dates([name])[0])


def is_like(name: str, other: str) -> bool:
    """Whether two names differ only in their numbers."""
    return _NUMBERED.sub(r"\1#\3", name) == _NUMBERED.sub(r"\1#\3", other)


def as_list(cell: Any) -> list[Any] | None:
    """A cell's list, which CSV holds as text."""
    if isinstance(cell, str) and _LIST_AS_TEXT.match(cell):
        try:
            return json.loads(cell.replace("nan", "NaN").replace("None", "null"))
        except (ValueError, RecursionError):
            return None
    return cell if isinstance(cell, list) else None


def holds_numbers(cell: Any) -> bool:
    """Whether a cell is a list of numbers, or a list of such lists."""
    values = as_list(cell) or []
    flat = values[0] if values and isinstance(values[0], list) else values
    return any(isinstance(value, int | float) for value in flat)
