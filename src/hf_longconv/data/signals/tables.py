"""Finds the signals in a table: a column of sound, columns of lists, or a column for each sample."""

import collections
import dataclasses
import itertools
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example, label_names
from hf_longconv.data.signals import sound
from hf_longconv.data.signals.rows import IDENTIFIER, SAMPLED_ROWS, read_rows
from hf_longconv.data.signals.stored import pack_signal
from hf_longconv.data.signals.values import Hints, as_number, is_time_first, numbers_of, side_by_side

Record = dict[str, Any]

_FEWEST_SAMPLES = 4  # fewer columns of numbers are taken for something else
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")  # such as `x12`, `acc_z_3` or `900.5nm`
_LIST_AS_TEXT = re.compile(r"\[[\s\[]*(?i:[-.\d]|nan|null)")


@dataclasses.dataclass
class Layout:
    """The columns that hold a row's signal."""

    kind: Literal["sound", "lists", "numbered", "named"]  # the last two have a column for each sample
    columns: list[str]
    channels: int = 1  # of a wide table, whose `columns` come channel by channel
    is_time_first: bool = True  # of nested lists
    left_out: Sequence[str] = ()  # columns of numbers that are neither samples, the label nor an id

    def signal(self, cells: list[Any], place: str, folder: Path) -> bytes:
        """The stored signal of a row's cells. A path starts at `folder`."""
        if self.kind == "sound":
            return _sound(cells[0], place, folder)
        if self.kind == "lists":
            return pack_signal(side_by_side([x for cell in cells for x in self._channels(cell, place)]), place)
        return pack_signal(numbers_of(cells, place).reshape(self.channels, -1).T, place)

    def _channels(self, cell: Any, place: str) -> list[numpy.ndarray]:
        if (values := _as_list(cell)) is None:
            raise ValueError(f"{place} has {str(cell)[:40]!r} where a list of numbers should be")
        if not values or not all(isinstance(value, list) for value in values):
            return [numbers_of(values, place)]
        if not self.is_time_first:
            return [numbers_of(channel, place) for channel in values]
        if len(set(map(len, values))) > 1:
            raise ValueError(f"{place} has samples with different numbers of channels")
        return [numbers_of(channel, place) for channel in zip(*values, strict=True)]


def first_records(path: Path, hints: Hints) -> list[Record]:
    """A table's first rows, which show its layout."""
    return [record for _, record in itertools.islice(read_rows(path, hints), SAMPLED_ROWS)]


def find_layout(records: Sequence[Record], hints: Hints, place: str) -> Layout | None:
    """The layout that a table's first `records` have. None if they hold no signals."""
    names = list(dict.fromkeys(name for record in records for name in record))
    if hints.columns:
        names = [names[index] for index in find_columns(names, hints.columns, place)]
    else:
        names = [name for name in names if name.strip().casefold() != hints.label.casefold()]
    cells = {name: [record[name] for record in records if record.get(name) is not None] for name in names}
    if sounds := [name for name in names if 2 * sum(map(_is_sound, cells[name])) > len(cells[name])]:
        embedded = [name for name in sounds if isinstance(cells[name][0], dict)]  # its path often has a column too
        if len(embedded or sounds) > 1:
            raise ValueError(f"{place} has sound in {some_quoted(sounds)}; choose with --signal_column_names")
        return Layout("sound", embedded or sounds)
    names = [name for name in names if hints.columns or not IDENTIFIER.fullmatch(name)]
    if lists := [name for name in names if any(map(holds_numbers, cells[name]))]:
        values = (_as_list(cell) for name in lists for cell in cells[name])
        shapes = [(len(rows), len(rows[0])) for rows in values if rows and isinstance(rows[0], list)]
        return Layout("lists", lists, is_time_first=not shapes or is_time_first(shapes, hints, place))
    if hints.columns:
        return Layout("named", names)
    return _wide_layout(names, cells)


def _wide_layout(names: list[str], cells: dict[str, list[Any]]) -> Layout | None:
    """Takes the largest families of numbered columns, each as a channel; or else every column of numbers."""
    # One slip does not make a column text: reading that row then reports it.
    numeric = {name for name in names if 2 * sum(as_number(x) is None for x in cells[name]) <= len(cells[name])}
    families = collections.defaultdict(list)
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            families[match[1], match[3]].append((float(match[2]), name))
    groups = [[name for _, name in sorted(members)] for _, members in sorted(families.items())]
    groups = [group for group in groups if 2 * len(numeric.intersection(group)) > len(group)]
    size = max(map(len, groups), default=0)
    columns = [name for group in groups if len(group) == size for name in group]
    if size >= _FEWEST_SAMPLES and 2 * len(columns) > len(numeric):
        return Layout("numbered", columns, len(columns) // size, left_out=sorted(numeric.difference(columns)))
    columns = [name for name in names if name in numeric and any(as_number(x) == as_number(x) for x in cells[name])]
    return Layout("named", columns) if len(columns) >= _FEWEST_SAMPLES else None


def layout_of(records: Sequence[Record], hints: Hints, place: str) -> Layout:
    """As `find_layout`, but raises if there are no signals, and warns of numbers that are left out."""
    if not records:
        raise ValueError(f"{place} has no rows")
    if (layout := find_layout(records, hints, place)) is None:
        raise ValueError(
            f"{place} has no column of sound files or of lists, and under {_FEWEST_SAMPLES} of numbers. "
            f"Its columns are {some_quoted(list(records[0]))}"
        )
    if layout.left_out:
        message = f"{place}: the samples are the numbered columns, and not {some_quoted(layout.left_out)}"
        warnings.warn(message, stacklevel=1)
    return layout


def read_signal_table(path: Path, hints: Hints) -> Iterator[Example]:
    """Yields an example for each row. Its record has the columns that hold no samples, or else the row's number."""
    records = first_records(path, hints)
    layout, names = layout_of(records, hints, str(path)), list(records[0])
    label = names[find_columns(names, [hints.label], str(path))[0]] if hints.needs_labels else None
    # With no header, or in JSON, a later row may be longer than the first ones.
    may_grow, hidden = layout.kind == "numbered" and layout.channels == 1, set(layout.columns)
    for row, (place, record) in enumerate(read_rows(path, hints), 1):
        if may_grow and (more := [name for name in record if name not in hidden and _is_like(name, layout.columns[0])]):
            layout.columns += more
            hidden.update(more)
        cells = [record.get(name) for name in layout.columns]
        shown = {name: value for name, value in record.items() if name not in hidden}
        if layout.kind == "sound":
            shown = {layout.columns[0]: _path_in(cells[0])} | shown
        elif all(name.casefold() == hints.label.casefold() for name in shown):
            shown = {"row": row} | shown
        labels = () if label is None else label_names(record.get(label), place)
        yield Example(place, layout.signal(cells, place, path.parent), labels, shown)


def sound_files(path: Path, hints: Hints) -> list[Path]:
    """The files that a table's column of sound names."""
    layout = find_layout(first_records(path, hints), hints, str(path))
    if layout is None or layout.kind != "sound":
        return []
    names = (_path_in(record.get(layout.columns[0])) for _, record in read_rows(path, hints))
    return [_file_named(name, path.parent) for name in names if name]


def _is_like(name: str, other: str) -> bool:
    """Whether two names differ only in their numbers."""
    return _NUMBERED.sub(r"\1#\3", name) == _NUMBERED.sub(r"\1#\3", other)


def _as_list(cell: Any) -> list[Any] | None:
    """A cell's list, which CSV holds as text."""
    if isinstance(cell, str) and _LIST_AS_TEXT.match(cell):
        try:
            return json.loads(cell.replace("nan", "NaN").replace("None", "null"))
        except (ValueError, RecursionError):
            return None
    return cell if isinstance(cell, list) else None


def holds_numbers(cell: Any) -> bool:
    """Whether a cell is a list of numbers, or a list of such lists."""
    values = _as_list(cell) or []
    flat = values[0] if values and isinstance(values[0], list) else values
    return any(isinstance(value, int | float) for value in flat)


def _is_sound(cell: Any) -> bool:
    if isinstance(cell, dict):  # as `datasets` stores sound, or as it once decoded it
        if (cell.get("bytes") or b"")[:4] in (b"fLaC", b"OggS") or (cell.get("bytes") or b"")[8:12] == b"WAVE":
            return True
        if {"array", "sampling_rate"} <= cell.keys():
            return True
    return (_path_in(cell) or "").lower().endswith(sound.SUFFIXES)


def _path_in(cell: Any) -> str | None:
    path = cell.get("path") if isinstance(cell, dict) else cell
    return path.strip() if isinstance(path, str) else None


def _file_named(name: str, folder: Path) -> Path:
    return folder / name if (folder / name).exists() else folder / name.replace("\\", "/")  # as Windows writes it


def _sound(cell: Any, place: str, folder: Path) -> bytes:
    if isinstance(cell, dict) and cell.get("array") is not None:
        return pack_signal(numbers_of(cell["array"], place)[:, None], place, cell.get("sampling_rate"))
    if isinstance(cell, dict) and cell.get("bytes"):
        return sound.decode_sound(cell["bytes"], place)
    if not (name := _path_in(cell)):
        raise ValueError(f"{place} names no sound file")
    if not (file := _file_named(name, folder)).is_file():
        raise FileNotFoundError(f"{place} names {file}, which does not exist. A path starts at the table's folder")
    return sound.decode_sound(file.read_bytes(), place)
