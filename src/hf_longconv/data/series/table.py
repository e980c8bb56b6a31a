"""Holds a table of numbers as text, and tells numbers, dates and gaps apart in its cells."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy

from hf_longconv.data.delimited import find_columns

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", ":"}
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+(?!\d)")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?=\{decimal}?\d)(\d*|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+)(\{decimal}\d*)?([eE][+-]?\d+)?"
    )
    for decimal, thousands in (".,", ",.")
}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?(\d+[-/.:] ?\w+[-/.:]? ?\d|(\d+[a-z]*\W+)?{_MONTH}\W+\d)", re.IGNORECASE
)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a usual mark of a gap such as `NA` or `-`."""
    return cell.lower() in _MISSING or not cell.strip("-.?*")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either a point or a comma as its decimal mark."""
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBERS.values())


def is_date(cell: str) -> bool:
    """Whether a cell starts like a date or a time of day."""
    return bool(_DATE_LIKE.match(cell))


def _tidy(cell: str) -> str:
    """Makes a minus sign plain, and removes the spaces or apostrophes that group thousands."""
    cell = cell.replace("\u2212", "-")
    whole = _SPACED_THOUSANDS.match(cell)
    return re.sub(r"[^\d+-]", "", whole[0]) + cell[whole.end() :] if whole else cell


def counts_on(cells: Sequence[str]) -> bool:
    """Whether these are whole numbers that mostly go up by one, or down, as steps, years and `20210301` do."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 15 for cell in cells):
        return False
    steps = numpy.diff(list(map(int, cells)))
    steps = steps % 100 if max(map(len, cells)) == 2 and abs(steps).max() > 90 else steps  # 99, then 00
    if all(len(cell) > 5 and cell[:2] in ("19", "20") for cell in cells):
        return bool(abs(numpy.sign(steps).mean()) == 1 and numpy.isin(abs(steps), (1, 7, 100)).mean() > 0.5)
    usual = (numpy.median(steps),) if min(map(len, cells)) > 3 else (1, -1, 99)  # decades, or seconds since 1970
    return bool(steps.all() and max((steps == step).mean() for step in usual) >= 0.75)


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
        for line in self.empty_lines:
            place = f"{self.path}, line {line}"
            raise ValueError(f"{place} is an empty row, which may or may not be a step; fill or delete it")

    def index(self, name: str) -> int:
        """The index of the column `name`, in any letter case."""
        return find_columns(self.names, [name], str(self.path))[0]

    def place(self, column: int, row: int) -> str:
        """Names a cell for a message: its file, line, content and column."""
        cell = self.columns[column][row][:60]
        return f"{self.path}, {self.unit} {self.lines[row]}: {cell!r} in column {self.names[column]!r}"

    def numbers(self, columns: list[int], decimal: str | None = None, advice: str = "") -> numpy.ndarray:
        """Reads `columns` as an array of `(rows, columns)`, with NaN for a gap.

        Without `decimal`, all the cells together tell the decimal mark. `advice` ends the message about a cell that is
        no number.
        """
        cells = {
            (column, row): _tidy(cell)
            for column in columns
            for row, cell in enumerate(self.columns[column])
            if not is_missing(cell)
        }
        mark = self._decimal_mark(cells, decimal or ".,", advice)
        thousands = "," if mark == "." else "."
        values = numpy.full((len(self.lines), len(columns)), numpy.nan)
        places = {column: place for place, column in enumerate(columns)}
        for (column, row), cell in cells.items():
            values[row, places[column]] = float(cell.replace(thousands, "").replace(",", "."))
        for row, place in numpy.argwhere(numpy.abs(values) > numpy.finfo(numpy.float32).max):
            raise ValueError(f"{self.place(columns[place], row)} is too large")
        return values

    def _decimal_mark(self, cells: dict[tuple[int, int], str], marks: str, advice: str) -> str:
        """The one of `marks` with which all `cells` are numbers. Raises if none fits, or if the choice is in doubt."""
        unfit = {mark: [key for key, cell in cells.items() if not _NUMBERS[mark].fullmatch(cell)] for mark in marks}
        mark = min(unfit, key=lambda mark: len(unfit[mark]))
        for key in unfit[mark]:
            raise ValueError(f"{self.place(*key)} is not a number, with {mark!r} as the decimal mark{advice}")
        if unfit == {".": [], ",": []}:
            # A point may mark thousands where semicolons are usual, or beside numbers too small to have one.
            has_whole = self.delimiter not in ", " and any(map(str.isdecimal, cells.values()))
            doubtful = ".," if self.delimiter == ";" or has_whole else ","
            for key in (key for key, cell in cells.items() if any(sign in cell for sign in doubtful)):
                place = self.place(*key)
                raise ValueError(f"{place} may have decimals or thousands; pass `--decimal .` or `--decimal ,`")
        return mark
