"""Holds a table of series as text, and reads its columns as numbers."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy

from hf_longconv.data.cells import as_number, decimal_mark
from hf_longconv.data.delimited import find_columns


@dataclasses.dataclass
class Table:
    """A table's cells as text, column by column, with each row's line in the file."""

    path: Path
    names: list[str]  # "1", "2" and so on if there is no header
    columns: list[list[str]]
    lines: list[int]
    delimiter: str = ","
    empty_lines: Sequence[int] = ()  # of rows amid the data whose cells are all empty
    has_header: bool = True
    unit: str = "line"  # what `lines` counts, for messages

    def check_no_row_is_empty(self) -> None:
        """Raises if an empty row lies amid the data. With no times, it may be a step or only a gap in the layout."""
        if self.empty_lines:
            place = f"{self.path}, line {self.empty_lines[0]}"
            raise ValueError(f"{place} is an empty row, which may or may not be a step; fill or delete it")

    def index(self, name: str) -> int:
        """The index of the column `name`, in any letter case. A header may be written as a comment."""
        *names, name = (x.removeprefix("# ") for x in (*self.names, name))
        return find_columns(names, [name], str(self.path))[0]

    def place(self, column: int, row: int) -> str:
        """Names a cell for a message: its file, line, content and column."""
        cell = self.columns[column][row][:60]
        return f"{self.path}, {self.unit} {self.lines[row]}: {cell!r} in column {self.names[column]!r}"

    def numbers(self, columns: list[int], decimal: str | None = None, advice: str = "") -> numpy.ndarray:
        """Reads `columns` as an array of `(rows, columns)`, with NaN for a gap.

        Without `decimal`, all the cells together tell the decimal mark. `advice` ends the message about a cell that is
        no number.
        """
        cells = (((column, row), cell) for column in columns for row, cell in enumerate(self.columns[column]))
        mark = decimal or decimal_mark(cells, self.delimiter, lambda key: self.place(*key))
        values = numpy.empty((len(self.lines), len(columns)))
        for place, column in enumerate(columns):
            numbers = [as_number(cell, mark) for cell in self.columns[column]]
            if None in numbers:
                cell = self.place(column, numbers.index(None))
                raise ValueError(f"{cell} is not a number, with {mark!r} as the decimal mark{advice}")
            values[:, place] = numbers
        if len(huge := numpy.argwhere(numpy.abs(values) > numpy.finfo(numpy.float32).max)):
            raise ValueError(f"{self.place(columns[huge[0, 1]], huge[0, 0])} is too large")
        return values
