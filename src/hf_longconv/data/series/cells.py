"""Reads a table of numbers whose column names are not known beforehand."""

import csv
import dataclasses
import itertools
import re
from pathlib import Path

import numpy

from hf_longconv.data.tables import find_columns
from hf_longconv.data.text_files import read_lines

_DELIMITERS = "\t;|,"  # a comma comes last, because it may be a decimal mark
_SAMPLE = 50  # rows, in which the header is looked for
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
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
_WHOLE = re.compile(r"\d+")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBERS.values())


def is_date(cell: str) -> bool:
    return bool(_DATE_LIKE.match(cell))


def _tidy(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell).replace("\u2212", "-")


@dataclasses.dataclass
class Table:
    path: Path
    names: list[str]  # "1", "2" and so on if there is no header
    columns: list[list[str]]
    lines: list[int]
    delimiter: str
    empty_lines: list[int]  # of rows amid the data whose cells are all empty

    def check_no_row_is_empty(self) -> None:
        """For a table with no times, in which such a row may be a step or only a gap in the layout."""
        for line in self.empty_lines:
            raise ValueError(
                f"{self.path}, line {line} is an empty row, which may or may not be a step; fill or delete it"
            )

    def index(self, name: str) -> int:
        return find_columns(self.names, [name], str(self.path))[0]

    def place(self, column: int, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}: {self.columns[column][row]!r} in column {self.names[column]!r}"

    def numbers(self, columns: list[int], decimal: str | None = None) -> numpy.ndarray:
        """`(rows, columns)`, NaN where a cell is empty. All cells together tell the decimal mark."""
        cells = {
            (column, row): _tidy(cell)
            for column in columns
            for row, cell in enumerate(self.columns[column])
            if not is_missing(cell)
        }
        unfit = {
            mark: [key for key, cell in cells.items() if not _NUMBERS[mark].fullmatch(cell)] for mark in decimal or ".,"
        }
        mark = min(unfit, key=lambda mark: len(unfit[mark]))
        if unfit[mark]:
            raise ValueError(f"{self.place(*unfit[mark][0])} is not a number, with {mark!r} as the decimal mark")
        if unfit == {".": [], ",": []}:
            # A point may mark thousands where semicolons are usual, or beside numbers too small to have one.
            has_whole = self.delimiter != "," and any(map(_WHOLE.fullmatch, cells.values()))
            doubtful = ".," if self.delimiter == ";" or has_whole else ","
            for key in (key for key, cell in cells.items() if any(sign in cell for sign in doubtful)):
                raise ValueError(
                    f"{self.place(*key)} may have decimals or thousands; pass `--decimal .` or `--decimal ,`"
                )
        values, places = numpy.full((len(self.lines), len(columns)), numpy.nan), {c: i for i, c in enumerate(columns)}
        for (column, row), cell in cells.items():
            values[row, places[column]] = float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
        for row, place in numpy.argwhere(numpy.abs(values) > numpy.finfo(numpy.float32).max):
            raise ValueError(f"{self.place(columns[place], row)} is too large")
        return values


def read_cells(path: Path, encoding: str | None = None) -> Table:
    """A title, blank rows, repeated headers and columns with neither a name nor a value are left out."""
    lines = list(read_lines(path, encoding))
    sample = list(itertools.islice(filter(str.strip, lines), _SAMPLE))
    if not sample:
        raise ValueError(f"{path} is empty")
    delimiter = next((mark for mark in _DELIMITERS if _splits(sample, mark)), "\t")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: a quote is not closed or doubled ({error})") from None
    empty = [line for line, row in rows if len(row) > 1 and not any(row)]
    rows = [(line, row) for line, row in rows if any(row) or lines[line - 1].strip() == '""']  # pandas' lone NaN
    start, names = _find_header([row for _, row in rows[:_SAMPLE]], path)
    rows = [(line, row) for line, row in rows[start:] if row != names]
    if (
        rows
        and not any(cell[:1].isdigit() or is_number(cell) or is_date(cell) for cell in rows[0][1])
        and any(rows[0][1])
    ):
        del rows[0]  # units
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers")
    empty = [line for line in empty if rows[0][0] < line < rows[-1][0]]
    width = max(index + 1 for index, name in enumerate(names) if name or not index)
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise ValueError(f"{path}, line {line} has {len(row)} fields, and the header {width}")
    columns = [list(column) for column in zip(*(row[:width] for _, row in rows), strict=True)]
    kept = [index for index, column in enumerate(columns) if names[index] or any(column)]
    return Table(
        path, [names[i] for i in kept], [columns[i] for i in kept], [line for line, _ in rows], delimiter, empty
    )


def _splits(sample: list[str], delimiter: str) -> bool:
    widths = [len(next(csv.reader([line], delimiter=delimiter))) for line in sample]
    if delimiter == "," and max(widths) == 2 and all(is_number(line.strip()) for line in sample[len(sample) // 2 :]):
        # One column with decimal commas looks like two of whole numbers. Only a header can tell.
        return any(width == 2 and not is_number(line.strip()) for width, line in zip(widths, sample, strict=True))
    return 2 * sum(width > 1 for width in widths) > len(widths)


def _find_header(rows: list[list[str]], path: Path) -> tuple[int, list[str]]:
    """Where the data starts, and the names. The header has the most words in the columns that later hold values."""

    def is_value(cell: str) -> bool:
        return is_number(cell) or is_date(cell)

    valued = {index for row in rows[len(rows) // 2 :] for index, cell in enumerate(row) if is_value(cell)}
    if not valued:
        raise ValueError(f"{path} holds no rows of numbers")
    words = [sum(not (is_value(row[i]) or is_missing(row[i])) for i in valued if i < len(row)) for row in rows]
    values = [sum(map(is_value, row)) for row in rows]
    # A title may be a lone date or number.
    first = next((at for at in range(len(rows)) if not words[at] and values[at] >= min(2, max(values))), len(rows))
    if first < len(rows) and not any(words[:first]) and _are_numbered_names(rows[first], rows[first + 1 :]):
        return first + 1, rows[first]
    if not any(words[:first]):
        start = next(at for at, count in enumerate(values) if count)
        return start, [str(number + 1) for number in range(len(rows[start]))]
    # Of two such rows, the second is one of units, unless the table is so narrow that the first may be a title.
    header = max(range(first) if len(valued) > 2 else reversed(range(first)), key=words.__getitem__)
    return header + 1, rows[header]


def _are_numbered_names(row: list[str], later: list[list[str]]) -> bool:
    """As pandas names an array's columns, or as an atlas numbers its regions."""
    named = {index: cell for index, cell in enumerate(row) if cell or index}
    if not all(map(_WHOLE.fullmatch, named.values())):
        return False
    numbers = list(map(int, named.values()))
    has_fractions = not any(_WHOLE.fullmatch(other[index]) for other in later for index in named if index < len(other))
    if len(numbers) == 1:
        return numbers == [0] and has_fractions
    return numbers == list(range(len(numbers))) or (numbers == sorted(set(numbers)) and has_fractions)
