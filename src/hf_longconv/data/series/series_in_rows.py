"""Turns a table that has a row for each series, and times as its columns' names, into one with a row for each time."""

import itertools
import re
import warnings

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import is_date, is_missing, is_number
from hf_longconv.data.series.table import Table
from hf_longconv.data.series.time_column import TIME_NAMES
from hf_longconv.data.series.times import HAS_YEAR, periods_as_dates

_YEAR = re.compile(r"[XY]?((?:1[6-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")  # also as R, FAO and the World Bank write it
_FEWEST_TIMES, _MOST_IDS = 3, 3


def times_in_header(header: list[str], rows: list[list[str]]) -> dict[int, str]:
    """The times that name columns, by their indices. It is empty unless `header` heads `rows` that are series."""
    years = {index: match[1] for index, match in enumerate(map(_YEAR.fullmatch, header)) if match}
    dates = {index: name for index, name in enumerate(header) if _is_a_date(name)}
    times = max(dates, years, key=len)
    if len(times) < _FEWEST_TIMES or not rows:
        return {}
    # Where times run down the table too, the names are ids that only look like times, or are no header.
    is_timed = any(name.lower() in TIME_NAMES - {"index"} for name in header)
    others = [index for index in range(len(header)) if index not in times]
    looked_at = [[row[index] for index in (*others, min(times)) if index < len(row)] for row in rows]
    if is_timed or 2 * sum(any(map(_is_a_date, row)) for row in looked_at) > len(rows):
        return {}
    if times is dates:
        return times
    # A row of data may hold such numbers too. Years rise or fall, beside a column that is named or holds names.
    steps = numpy.diff(list(map(int, years.values())))
    is_ordered = abs(numpy.sign(steps).mean()) == 1 and abs(numpy.median(steps)) in (1, 2, 5, 10)
    labels = [header[index] for index in others if header[index]] or list(filter(None, looked_at[0][:-1]))
    return years if is_ordered and labels and not any(map(is_number, labels)) else {}


def _is_a_date(cell: str) -> bool:
    """Whether a cell is a date or a period with its year. A range such as `15-24` is none."""
    if is_number(cell):
        return False
    (cell,) = periods_as_dates([cell])
    return is_date(cell) and bool(HAS_YEAR.search(cell))


def transposed(table: Table, times: dict[int, str], id_names: list[str]) -> Table:
    """Returns a table whose first column holds `times`, and whose others are the rows of `table`."""
    others = [index for index in range(len(table.names)) if index not in times]
    ids = list(map(table.index, id_names)) or _naming_columns(table, others)
    numeric = [index for index in others if index not in ids and any(map(is_number, table.columns[index]))]
    if left_out := [table.names[index] for index in numeric if table.names[index]]:
        message = (
            f"{table.path} has a series in each row. These are no times, and are left out: {some_quoted(left_out)}"
        )
        warnings.warn(message, stacklevel=3)
    names = _names(table, ids) if ids else [str(number + 1) for number in range(len(table.lines))]
    rows = [list(row) for row in zip(*(table.columns[index] for index in times), strict=True)]
    time_name = "year" if all(map(str.isdecimal, times.values())) else "date"
    steps = list(range(1, len(times) + 1))
    return Table(table.path, [time_name, *names], [list(times.values()), *rows], steps, table.delimiter, unit="step")


def _names(table: Table, ids: list[int]) -> list[str]:
    return [" ".join(filter(None, cells)) for cells in zip(*(table.columns[index] for index in ids), strict=True)]


def _naming_columns(table: Table, others: list[int]) -> list[int]:
    """The fewest columns that give each row a name of its own, or none. Words are preferred to whole numbers."""
    cells = {index: [cell for cell in table.columns[index] if not is_missing(cell)] for index in others}
    words = [index for index in others if not all(map(is_number, cells[index]))]
    codes = [index for index in others if cells[index] and all(map(str.isdecimal, cells[index]))]
    for candidates, size in itertools.product((words, sorted(words + codes)), range(1, _MOST_IDS + 1)):
        for ids in map(list, itertools.combinations(candidates, size)):
            if len(set(_names(table, ids)) - {""}) == len(table.lines):
                return ids
    if words:
        raise ValueError(
            f"{table.path} has a series in each row, and some rows have the same name. "
            "Name the columns that tell them apart with --id_column_names"
        )
    return []
