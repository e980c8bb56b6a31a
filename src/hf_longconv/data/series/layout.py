"""Finds the header and the rows of a table of series, whose column names are not known beforehand."""

import collections
import re
from pathlib import Path

import pandas

from hf_longconv.data.cells import is_missing, is_value
from hf_longconv.data.records import read_records
from hf_longconv.data.series.series_in_rows import times_in_header
from hf_longconv.data.series.table import Table
from hf_longconv.data.splitting import Cells, NumberRows

_SAMPLE = 50  # rows, in which the header is looked for


def read_cells(
    path: Path, encoding: str | None = None, decimal: str | None = None, times_across: bool = False
) -> Table:
    """Reads a file of any format into a `Table` of text.

    A title, comments, blank rows, repeated headers and columns with neither a name nor a value are left out. With
    `times_across`, the header may be a row of times.
    """
    if records := read_records(path, encoding):
        frame = pandas.DataFrame([record for _, record, _ in records], dtype=object).fillna("").map(str)
        names = [re.sub(r"__index_level_\d+__", "", name) for name in frame]
        return Table(path, names, frame.T.to_numpy().tolist(), list(range(1, len(frame) + 1)), unit="row")
    rows, empty = _split(split := NumberRows(path, encoding, decimal))
    sample = [row.cells for row in rows[:_SAMPLE]]
    of_times = _find_header_of_times(sample) if times_across else None
    start, header = of_times or _find_header(sample, path)
    if header and len(header) == 1 < len(rows[-1].cells) and all(map(is_value, rows[-1].cells)):
        header = None  # it is a title
    names = header or [str(number + 1) for number in range(len(rows[start].cells))]
    rows = [row for row in rows[start:] if row.cells != header]
    if header and len(header) > 1 and rows and any(rows[0].cells) and all(map(is_missing, rows[0].cells)):
        del rows[0]  # units, each written as `-`
    while rows and not of_times and _is_wordy(rows[0].cells):  # units, or the further levels of pandas' names
        levels = zip(names, rows.pop(0).cells + [""] * len(names), strict=False)
        counts = collections.Counter(names)
        names = [f"{name} {level}".strip() if counts[name] > 1 else name for name, level in levels]
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers")
    empty = [line for line in empty if rows[0].line < line < rows[-1].line]
    width = max(index + 1 for index, name in enumerate(names) if name or not index)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"{path}, line {line} has {len(cells)} fields, and the header {width}")
    columns = [list(column) for column in zip(*(row.cells[:width] for row in rows), strict=True)]
    kept = [index for index, column in enumerate(columns) if names[index] or any(column)]
    names, columns = [names[index] for index in kept], [columns[index] for index in kept]
    return Table(path, names, columns, [row.line for row in rows], split.delimiter, empty, bool(header))


def _is_wordy(row: list[str]) -> bool:
    """Whether a row holds words, such as names or units, and no values."""
    has_values = any(cell[:1].isdigit() or is_value(cell) for cell in row)
    return row[0] == "Ticker" or not (has_values or all(map(is_missing, row)))  # yfinance's tickers may be numbers


def _split(table: NumberRows) -> tuple[list[Cells], list[int]]:
    """Returns the rows, with any header from the comments, and the lines whose cells are all empty."""
    rows = list(table)
    empty = [line for line, cells in rows if len(cells) > 1 and not any(cells)]
    rows = [row for row in rows if any(row.cells) or len(row.cells) == 1]  # the second is pandas' lone NaN
    for comment in table.last_comments:
        if len(comment.cells) == len(rows[0].cells) and _is_wordy(comment.cells) and not _is_wordy(rows[0].cells):
            rows.insert(0, comment)
    return rows, empty


def _find_header_of_times(rows: list[list[str]]) -> tuple[int, list[str]] | None:
    """Like `_find_header`, if the first row that fills most of the table's width names its columns by times."""
    most = max(sum(map(bool, row)) for row in rows)
    number = next(number for number, row in enumerate(rows) if 2 * sum(map(bool, row)) > most)
    return (number + 1, rows[number]) if times_in_header(rows[number], rows[number + 1 :]) else None


def _find_header(rows: list[list[str]], path: Path) -> tuple[int, list[str] | None]:
    """Returns the index of the first row of data, and the header if there is one.

    The header is the row with the most words in the columns that later hold values.
    """
    valued = {index for row in rows[len(rows) // 2 :] for index, cell in enumerate(row) if is_value(cell)}
    if not valued:
        raise ValueError(f"{path} holds no rows of numbers")
    valued_cells = ([cell for index, cell in enumerate(row) if index in valued] for row in rows)
    words = [sum(not (is_value(cell) or is_missing(cell)) for cell in cells) for cells in valued_cells]
    values = [sum(map(is_value, row)) for row in rows]
    # A title may be a lone date or number.
    data_rows = (number for number, count in enumerate(values) if not words[number] and count >= min(2, max(values)))
    first = next(data_rows, len(rows))
    if first < len(rows) and not any(words[:first]) and _are_numbered_names(rows[first], rows[first + 1 :]):
        return first + 1, rows[first]
    if not any(words[:first]):
        return next(number for number, count in enumerate(values) if count), None
    # Of two such rows, the second is one of units, unless the table is so narrow that the first may be a title.
    header = max(range(first) if len(valued) > 2 else reversed(range(first)), key=words.__getitem__)
    return header + 1, rows[header]


def _are_numbered_names(row: list[str], later: list[list[str]]) -> bool:
    """Whether a row of whole numbers is a header, as pandas names an array's columns or an atlas its regions."""
    named = {index: cell for index, cell in enumerate(row) if cell or index}
    if not all(map(str.isdecimal, named.values())):
        return False
    numbers = list(map(int, named.values()))
    has_fractions = not any(other[index].isdecimal() for other in later for index in named if index < len(other))
    if len(numbers) == 1:
        return numbers == [0] and has_fractions
    return numbers == list(range(len(numbers))) or (numbers == sorted(set(numbers)) and has_fractions)
