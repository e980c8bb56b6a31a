"""Finds a table's times, and joins those that are spread over several columns."""

import calendar
import itertools
import re
import warnings
from typing import Any

from hf_longconv.data.cells import counts_on, is_date, is_number
from hf_longconv.data.series.table import Table
from hf_longconv.data.series.times import is_clock, periods_as_dates

TIME_NAMES = {"date", "datetime", "ds", "time", "timestamp", "year", "yr", "month", "day", "step", "index"}
_HOUR_NAMES = "hour|hr|hh"
_PARTS = (  # a pattern for the column's name, and one for its values
    ("year|yr|yy|yyyy", r"[12]\d{3}"),
    ("month|mon?|mm|period|quarter|qtr", r"M?(0?[1-9]|1[0-2])|Q[1-4]|[a-z]{3,9}"),
    ("day|dy|dd", r"[0-3]?\d"),
    (_HOUR_NAMES, r"[01]?\d|2[0-4]"),
    ("minute|mn|mm", r"[0-5]?\d"),
)
_MONTHS = {name.lower(): str(number) for number, name in enumerate(calendar.month_abbr) if name}
_DOTTED_CLOCK = re.compile(r"[0-2]\d\.[0-5]\d\.00")
_YEAR = re.compile(r"(?<!\d)(1[6-9]|20)\d\d")


def find_times(table: Table, name: str | None, targets: list[str]) -> int | None:
    """Returns the index of the column of times, or None if there is none.

    Times that are spread over several columns are joined into one, in place. The others lose their names, so they are
    not read as series.
    """
    taken = {target.casefold() for target in targets}
    columns = {index: cells for index, cells in enumerate(table.columns) if table.names[index].casefold() not in taken}
    for index, cells in columns.items():
        if all(map(_DOTTED_CLOCK.fullmatch, cells)) and any(cell.endswith(".00.00") for cell in cells):
            columns[index] = table.columns[index] = [cell.replace(".", ":") for cell in cells]
    clocks = [index for index, cells in columns.items() if is_clock(cells)]
    parts: list[int | None] = []
    for part in range(len(_PARTS)):
        parts.append(next((index for index in columns if index not in parts and _is_part(table, index, part)), None))
    dates = (index for index, cells in columns.items() if index not in clocks and looks_like_dates(cells))
    names = {index: table.names[index] for index in columns if index not in clocks}
    named = [index for index, title in names.items() if title.lower() in TIME_NAMES or title == "t"]
    whole_times = (index for index in named if index not in parts and len(table.columns[index][0]) > 5)
    time = table.index(name) if name else next(dates, next(whole_times, None))
    year, month, _, hour, _ = parts
    if None not in (year, month) and time in (None, year) and _repeats(table, year):
        time = _join_parts(table, list(itertools.takewhile(lambda column: column is not None, parts)))
    elif time is not None and hour not in (None, time) and _repeats(table, time):
        _join(table, time, hour, "{} {}:00")
    if time is None:  # a first column with no name is pandas' index
        usable = named if table.names[0] else [*(index for index in named if not _repeats(table, index)), 0]
        time = next(iter(usable), None)
    if time is None and len(table.columns) > 1 and 0 in columns and _is_a_count_of_time(table):
        warnings.warn(f"the first column of {table.path} counts on, so it is taken as the times", stacklevel=3)
        time = 0
    if time is not None and len(clocks) == 1 and time not in clocks:
        _join(table, time, clocks[0], "{} {}")
    return next(iter(clocks), None) if time is None else time


def _is_part(table: Table, column: int, part: int) -> bool:
    """Whether a column holds the part of a time that `_PARTS[part]` describes.

    It goes by the column's name or, with no header, its place; and by its values, as `mm` may be rain and `hr` a pulse.
    """
    names, values = _PARTS[part]
    is_named = re.fullmatch(rf"(?i)#? ?({names})", table.names[column]) if table.has_header else column == part < 3
    if not (is_named and all(re.fullmatch(rf"(?i)({values})([.,]0+)?", cell) for cell in table.columns[column])):
        return False
    # A third column of small numbers is the day only if the months repeat.
    return table.has_header or part < 2 or len(set(zip(*table.columns[:2], strict=True))) < len(table.lines)


def _repeats(table: Table, column: Any) -> bool:
    return len(set(table.columns[column])) < len(table.lines)


def looks_like_dates(cells: list[str]) -> bool:
    """Whether most cells are dates, or all hold years that fall.

    Years that fall show a file that is newest first, whose times must not be left out as words.
    """
    words = [cell for cell in cells if not is_number(cell)]
    years = [match[0] for match in map(_YEAR.search, words) if match]
    falls = len(years) == len(cells) > 2 and years[0] > years[-1] and years == sorted(years, reverse=True)
    return falls or 2 * sum(map(is_date, periods_as_dates(words))) > len(cells)


def _is_a_count_of_time(table: Table) -> bool:
    """Whether the first column's numbers are times: years, numbered periods or, with no header, steps."""
    cells = table.columns[0]
    is_dated = all(_YEAR.match(cell) and is_number(cell) for cell in cells)
    return (counts_on(cells) and (is_dated or not table.has_header)) or (is_dated and periods_as_dates(cells) != cells)


def _join(table: Table, time: int, other: Any, form: str) -> None:
    """Appends the column `other` to the column `time`, as the format `form` says, and removes its name."""
    if "24" in table.columns[other] and re.fullmatch(_HOUR_NAMES, table.names[other].lower()):  # hours run 1 to 24
        table.columns[other] = [str(int(hour) - 1) for hour in table.columns[other]]
    table.columns[time], table.names[other] = list(map(form.format, table.columns[time], table.columns[other])), ""


def _join_parts(table: Table, parts: list[Any]) -> int:
    """Joins the columns of year, month and any finer parts into the year's, and returns that one's index."""
    year, month, *finer = parts
    for column in parts:
        table.columns[column] = [re.sub(r"[.,]0+$", "", cell) for cell in table.columns[column]]
    if table.names[month].lower().startswith("q"):
        table.columns[month], finer = [f"Q{cell.lstrip('Qq')}" for cell in table.columns[month]], []
    months = (_MONTHS.get(cell[:3].lower()) or cell.lstrip("M") for cell in table.columns[month])
    table.columns[month] = [cell.zfill(2) for cell in months]
    forms = ["{}-{}", "{}-{:0>2}", "{} {:0>2}" + ":00" * (len(finer) == 2), "{}:{:0>2}"]
    for column, form in zip([month, *finer], forms, strict=False):
        _join(table, year, column, form)
    table.names[year] = "date"
    return year
