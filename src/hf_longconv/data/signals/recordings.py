"""Reads signals that have a label for each sample: tables with a row for each time, lists and arrays."""

import ast
import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import as_number, decimal_mark, numbers_of
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.signals import arrays
from hf_longconv.data.signals.layout import as_list, find_layout, holds_numbers
from hf_longconv.data.signals.rows import IDENTIFIER, SAMPLED_ROWS, Record, Rows
from hf_longconv.data.signals.stored import pack_signal, unpack_signal
from hf_longconv.data.signals.tables import TIME_NAME
from hf_longconv.data.signals.values import Hints

_ROWS_AT_ONCE = 16384
_NAMES_A_RECORDING = re.compile(r"(?i)(.*[\W_])?id|record(ing)?|subject|patient|trial|run|session|series")


class Recording(NamedTuple):
    """One unbroken record."""

    name: str  # for messages
    inputs: numpy.ndarray  # a signal's `(length, channels)`, or the letters of DNA as bytes
    tags: Any = None  # `(length, labels)` cells as read. Then indices of classes, or `(length, labels)` numbers


class RecordingFile:
    """A file of recordings. `hints.columns` name its inputs, by default all its other columns of numbers."""

    def __init__(self, path: Path, hints: Hints, labels: Sequence[str], ids: Sequence[str]) -> None:
        self.path, self.hints, self.mark = path, dataclasses.replace(hints, label=labels[0]), hints.decimal
        self.is_array = path.suffix.lower() in arrays.SUFFIXES
        self.has_row_for_each_time = False
        self.inputs, self.labels, self.ids, self.names = list(hints.columns), list(labels), list(ids), list[str]()
        if self.is_array and (ids or len(labels) > 1):
            raise ValueError(f"{path} has one array of labels, and no ids: each of its rows is a recording")
        if not self.is_array:
            self._rows = Rows(path, self.hints)
            self._choose_columns([record for _, record in itertools.islice(self._rows, SAMPLED_ROWS)])

    def _choose_columns(self, top: list[Record]) -> None:
        if not top or (self._rows.header is None and "1" in top[0]):
            raise ValueError(f"{self.path} needs a header that names its columns, and rows below that")
        self.names = list(dict.fromkeys(name for record in top for name in record))
        taken = {name.casefold() for name in (*self.labels, *self.ids)}
        if both := taken.intersection(map(str.casefold, self.inputs)):
            raise ValueError(f"{min(both)!r} is a label or an id, so leave it out of --signal_column_names")
        self.labels, self.ids = self._spelt(self.labels) if self.hints.needs_labels else [], self._spelt(self.ids)
        others = [name for name in self.names if name.casefold() not in taken]
        lists = [name for name in others if any(holds_numbers(record.get(name)) for record in top)]
        self.has_row_for_each_time = not lists
        if not (lists or self.inputs or self.ids):
            for name in filter(_NAMES_A_RECORDING.fullmatch, others):
                if len({str(record.get(name)) for record in top}) < len(top):
                    advice = f"pass --id_column_names {name}; otherwise name the inputs with --signal_column_names"
                    raise ValueError(f"{self.path} has the column {name!r}. If it tells recordings apart, {advice}")
        # One slip does not make a column text: reading its row then reports it.
        numeric = [name for name in others if 2 * sum(as_number(x.get(name)) is None for x in top) <= len(top)]
        usable = [name for name in numeric if not (IDENTIFIER.fullmatch(name) or TIME_NAME.fullmatch(name))]
        self.inputs = self._spelt(self.inputs) or lists or usable
        if not self.inputs:
            raise ValueError(f"{self.path} has no column of numbers to read. Its columns are {some_quoted(self.names)}")
        if lists:
            self._layout: Any = find_layout(top, dataclasses.replace(self.hints, columns=self.inputs), str(self.path))

    def _spelt(self, columns: list[str]) -> list[str]:
        return [self.names[index] for index in find_columns(self.names, columns, str(self.path))]

    def rows(self) -> Iterator[tuple[str, Record]]:
        """Yields each row of a table, after the name of its recording."""
        for place, record in self._rows:
            ids = "".join([f", {name} {record.get(name)}" for name in self.ids])
            yield f"{self.path}{ids}" if self.has_row_for_each_time else place + ids, record

    def recordings(self, split: str = "test") -> Iterator[Recording]:
        """Yields the recordings, with their labels' cells if the hints need labels. NaN is a missing input."""
        if self.has_row_for_each_time:
            yield from self._of_rows()
        elif self.is_array:
            signals, labels = arrays.load_arrays(self.path, self.hints, split)
            for row, samples in enumerate(signals):
                place = f"{self.path}, row {row + 1}"
                cells = [labels[row].tolist()] if self.hints.needs_labels else []
                yield _of_lists(place, pack_signal(samples, place), cells, len(samples))
        else:
            for place, record in self.rows():
                content = self._layout.signal([record.get(name) for name in self.inputs], place, Path(), self.hints)
                yield _of_lists(place, content, [record.get(name) for name in self.labels], 0)

    def _of_rows(self) -> Iterator[Recording]:
        inputs, labels, rows = collections.defaultdict(list), collections.defaultdict(list), self.rows()
        while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            cells = numpy.array([[row.get(name) for name in (*self.inputs, *self.labels)] for _, row in part], object)
            marked = [(cell, cell) for cell in cells.flat if isinstance(cell, str)] if self.mark is None else []
            if any("." in cell or "," in cell for _, cell in marked):
                place = f"{self.path}: {{!r}}".format
                self.mark = decimal_mark(marked, self._rows.delimiter, place, self.hints.usual_decimal)
            columns = zip(self.inputs, cells.T, strict=False)
            values = numpy.stack([numbers_of(x, f"{self.path}, column {n!r}", self.mark or ".") for n, x in columns], 1)
            owners = collections.defaultdict(list)
            for index, (name, _) in enumerate(part):
                owners[name].append(index)
            for name, indices in owners.items():
                inputs[name].append(values[indices])
                labels[name].append(cells[indices, len(self.inputs) :])
        for name in list(inputs):
            if numpy.isinf(values := numpy.concatenate(inputs.pop(name))).any():
                raise ValueError(f"{name} has an infinite input; leave a missing one empty")
            yield Recording(name, values, numpy.concatenate(labels.pop(name)))


def _of_lists(place: str, content: bytes, cells: list[Any], padded_length: int) -> Recording:
    """Makes a recording of a stored signal, and of cells that each list a label, or several, for each sample."""
    samples, columns = unpack_signal(content)[0], []
    for cell in cells:
        listed = numpy.array(as_list(cell) or _spelt_list(cell), object)
        if len(listed) not in (len(samples), padded_length):
            raise ValueError(f"{place} has {len(samples):,} samples and {len(listed):,} labels, and needs one for each")
        columns.append(listed.reshape(len(listed), -1)[: len(samples)])
    return Recording(place, samples, numpy.hstack(columns) if columns else None)


def _spelt_list(cell: Any) -> list[Any]:
    """Reads a list of names that CSV holds as text. Any other cell is one label."""
    try:
        return list(ast.literal_eval(cell))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return [cell]
