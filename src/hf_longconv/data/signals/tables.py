"""Reads a table of signals, and says how it does."""

import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import decimal_mark
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example, label_names
from hf_longconv.data.signals.layout import FEWEST_SAMPLES, TableLayout, find_layout, is_like
from hf_longconv.data.signals.rows import SAMPLED_ROWS, Record, Rows
from hf_longconv.data.signals.sound_columns import file_named, path_in, split_named
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.tables import left_out_columns

_SAVED_NAMES, _MOST_SENSORS = 8, 32
TIME_NAME = re.compile(r"(?i)t|time(stamp|step)?|step|date(time)?")
_END_OF_A_PART = re.compile(r"(?i)(start|stop|end|onset|offset|begin)(\b|_)")
_PIVOT = "If it is in long format, with a row for each time, pivot it to a row for each signal"


def layout_of(records: Sequence[Record], hints: Hints, place: str) -> TableLayout:
    """As `find_layout`, but raises if there are no signals."""
    if not records:
        raise ValueError(f"{place} has no rows")
    if (layout := find_layout(records, hints, place)) is None:
        raise ValueError(
            f"{place} has no column of sound files or of lists, and under {FEWEST_SAMPLES} of numbers. "
            f"Its columns are {some_quoted(list(records[0]))}. {_PIVOT}"
        )
    return layout


def warn_of_doubts(layout: TableLayout, names: Sequence[str], hints: Hints, place: str) -> None:
    """Warns where a table with these `names` could be meant in another way than `layout` reads it."""
    doubts = []
    if layout.left_out:
        doubts.append(f"the samples are the {layout.kind} columns, and not {some_quoted(layout.left_out)}")
    if layout.segment_unit == "samples" and not hints.segment_unit:
        doubts.append("`start` and `stop` are read as counts of samples; --segment_unit settles that")
    ends = list(filter(_END_OF_A_PART.match, names))
    if layout.kind == "sound" and ends and not (layout.segment_unit or hints.segment_unit):
        doubts.append(f"whole files are read. For segments, name {some_quoted(ends)} `start` and `stop`")
    is_narrow = layout.kind in ("named", "numbered") and len(layout.columns) <= _MOST_SENSORS
    if is_narrow and hints.needs_labels and any(map(TIME_NAME.fullmatch, names)):
        doubts.append(f"each row is read as a signal of {len(layout.columns)} samples. {_PIVOT}")
    for doubt in doubts:
        warnings.warn(f"{place}: {doubt}", stacklevel=1)


class SignalTable:
    """A file's table of signals. Its layout is found from its first rows, within what the `hints` settle."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._hints, self._rows = path, hints, Rows(path, hints)
        self._folder = Path(hints.sound_dir or path.parent)
        self.first_records = [record for _, record in itertools.islice(self._rows, SAMPLED_ROWS)]
        self._names = list(self.first_records[0]) if self.first_records else []

    @functools.cached_property
    def layout(self) -> TableLayout:
        """The columns that hold the signals."""
        return layout_of(self.first_records, self._hints, str(self._path))

    def hints_for_others(self) -> Hints:
        """The hints with which other files are read as this one is."""
        layout, hints = self.layout, self._hints
        has_no_order = layout.kind == "named" or (layout.kind == "lists" and len(layout.columns) > 1)
        samples = [name for name in self._names if name in layout.columns[:_SAVED_NAMES]]
        return dataclasses.replace(
            hints,
            columns=hints.columns or (layout.columns if has_no_order else ()),
            segment_unit=hints.segment_unit or layout.segment_unit,
            label_place=self._rows.label_place,
            has_classes=self._rows.has_classes,
            header=samples if self._rows.header and layout.kind not in ("sound", "lists") else (),
            channel_names=layout.channel_names if len(layout.channel_names) > 1 else (),
            usual_decimal=self._mark if any(map(self._has_marks, self.first_records)) else None,
        )

    def describe(self) -> str:
        """Says where the label and the signals are, and names the other columns."""
        layout, place = self.layout, self._rows.label_place
        label = (
            f"the column {self.label!r}"
            if place is None
            else f"column {place + 1}"
            if place >= 0
            else "the last column"
        )
        columns = (
            some_quoted(layout.columns)
            if len(layout.columns) < 5
            else f"{layout.columns[0]!r} to {layout.columns[-1]!r}"
        )
        columns = columns if place is None else "the others"
        unit = f", in {layout.segment_unit}" if layout.segment_unit else ""
        read = [*layout.columns, self.label, *([str(self._split_column)] if self.splits() else [])]
        return f"the label from {label}, and the signal from {columns}{unit}" + left_out_columns(self._names, read)

    def splits(self) -> list[str]:
        """The splits that a table of sound names in its column `split`, if there are several."""
        cells = (
            dict.fromkeys(str(record.get(self._split_column)) for _, record in self._rows) if self._split_column else {}
        )
        if len(splits := list(dict.fromkeys(filter(None, map(split_named, cells))))) < 2:
            return []
        if unknown := [cell for cell in cells if not split_named(cell)]:
            warnings.warn(f"{self._path}: the rows whose split is {some_quoted(unknown)} are left out", stacklevel=1)
        return splits

    def sound_files(self) -> list[Path]:
        """The files that a column of sound names."""
        rows = self._rows if self.layout.kind == "sound" else ()
        names = (path_in(record.get(self.layout.columns[0])) for _, record in rows)
        return [file_named(name, self._folder) for name in names if name]

    def examples(self, split: str | None = None) -> Iterator[Example]:
        """Yields an example for each row; for each of `split`, if the table holds several.

        Its record has the columns that hold no samples, or else the row's number.
        """
        layout, hints = self.layout, self._hints
        label = self.label if hints.needs_labels else None
        warn_of_doubts(layout, self._names, hints, str(self._path))
        if self._rows.doubt:
            warnings.warn(self._rows.doubt, stacklevel=1)
        is_one_of_several = split and self.splits()
        # With no header, or in JSON, a later row may be longer than the first ones.
        may_grow = layout.kind == "numbered" and len(layout.channel_names) == 1
        hidden = set(layout.columns[:1] if layout.kind == "sound" else layout.columns)
        for row, (place, record) in enumerate(self._rows, 1):
            if is_one_of_several and split_named(record.get(str(self._split_column))) != split:
                continue
            for name in (name for name in record if may_grow and name not in hidden and name != hints.label):
                if is_like(name, layout.columns[0]):
                    layout.columns.append(name)
                    hidden.add(name)
            cells = [record.get(name) for name in layout.columns]
            shown = {name: value for name, value in record.items() if name not in hidden}
            if layout.kind == "sound":
                shown = {layout.columns[0]: path_in(cells[0])} | shown
            elif all(name.casefold() == hints.label.casefold() for name in shown):
                shown = {"row": row} | shown
            labels = () if label is None else label_names(record.get(label), place)
            signal = layout.signal(cells, place, self._folder, hints, self._mark if self._has_marks(record) else ".")
            yield Example(place, signal, labels, shown)

    @functools.cached_property
    def label(self) -> str:
        """The name of the label's column."""
        return self._names[find_columns(self._names, [self._hints.label], str(self._path))[0]]

    @functools.cached_property
    def _split_column(self) -> str | None:
        names = (name for name in self._names if name.casefold() == "split" != self._hints.label.casefold())
        return next(names, None) if self.layout.kind == "sound" else None

    def _spelt_numbers(self, record: Record) -> list[str]:
        columns = () if self.layout.kind == "lists" else self.layout.columns[self.layout.kind == "sound" :]
        return [cell for cell in map(record.get, columns) if isinstance(cell, str)]

    def _has_marks(self, record: Record) -> bool:
        return any("." in cell or "," in cell for cell in self._spelt_numbers(record))

    @functools.cached_property
    def _mark(self) -> str:
        """The decimal mark. Finding it may take a pass over the file, so that waits for a cell that has one."""
        cells = ((place, cell) for place, record in self._rows for cell in self._spelt_numbers(record))
        return self._hints.decimal or decimal_mark(cells, self._rows.delimiter, str, self._hints.usual_decimal)
