"""Reads a column of times."""

import datetime
import itertools
import re
import warnings
from typing import Any

import numpy
import pandas

from hf_longconv.data.cells import counts_on, is_number
from hf_longconv.data.series.table import Table

_YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
HAS_YEAR = re.compile(r"\d{4}|\d+[^\w:]+\w+[^\w:]+\d+")
_DIGITS_ONLY = {
    "%Y%m%d%H%M%S"[: 2 * (2 + finer)]: re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])" + r"[0-5]\d" * finer)
    for finer in range(5)
}
_CLOCK = re.compile(r"(\d+ days? )?\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")
# As JavaScript writes it. pandas would take `GMT+1` for an hour behind, as POSIX does.
_NAMED_OFFSET = re.compile(r" ?(?:GMT|UTC)([+-])(\d\d?):?(\d\d)?( \(.*\))?$")
_DAY, _YEARS_AHEAD = 86400, 10
_YEAR = r"(1[5-9]\d\d|2\d{3})"
_PERIODS = {  # how the whole column is written, with groups for the year and the period; and the months in a period
    rf"{_YEAR}[.,](0[1-9]|1[0-2]?)0*?|{_YEAR}\W?M(\d\d?)": 1,
    rf"{_YEAR}\W?[QT]([1-4])|[QT]([1-4])\W?([12]\d{{3}})": 3,
    r"(?:Q([1-4])\W?(?:FY)?|([1-4])Q\W?)(\d\d|[12]\d{3})": 3,
    rf"(0[1-9]|1[0-2])\.{_YEAR}": 1,
    rf"{_YEAR}\W?[HS]([12])|[HS]([12])\W?([12]\d{{3}})": 6,
}
_DOTTED_PERIODS = {frozenset("1234"): 3, frozenset(map(str, range(1, 13))): 1}  # by their numbers; 2010.5 is no month


def is_clock(cells: list[str]) -> bool:
    """Whether all cells are times of day or durations, such as `9:30 PM` or `2 days 01:00:00`."""
    return all(map(_CLOCK.fullmatch, cells))


def periods_as_dates(cells: list[str]) -> list[str]:
    """Rewrites a column of weeks, months, quarters or half-years as their first days. Others stay as they are.

    Among months such as `2010.01`, `2010.1` is October.
    """
    if cells and all(re.fullmatch(r"\d{4}\W?W(0[1-9]|[1-4]\d|5[0-3])", cell) for cell in cells):
        return [str(datetime.datetime.strptime(f"{cell[:4]}{cell[-2:]}1", "%G%V%u").date()) for cell in cells]
    dotted = _DOTTED_PERIODS.get(frozenset(cell.partition(".")[2] for cell in cells))
    patterns = {rf"{_YEAR}\.(\d+)": dotted} if dotted else _PERIODS
    for pattern, months in patterns.items():
        matches = list(itertools.takewhile(bool, (re.fullmatch(pattern, cell, re.IGNORECASE) for cell in cells)))
        if len(matches) == len(cells):
            is_cut = not dotted and all(map(is_number, cells))  # as a number, 2010.10 has lost its last zero
            return [_first_day(match, months, is_cut) for match in matches if match]
    return cells


def _first_day(match: re.Match[str], months: int, is_cut: bool) -> str:
    """The ISO date on which a matched period of `months` months starts. With `is_cut`, period 1 is October."""
    period, year = sorted(filter(None, match.groups()), key=len)
    year = year if len(year) == 4 else str(1970 + (int(year) - 70) % 100)
    month = 10 if is_cut and period == "1" else (int(period) - 1) * months + 1
    return f"{year}-{month:02}-01"


def read_times(table: Table, column: int, date_format: str | None, decimal: str | None) -> pandas.Index:
    """Reads a column as dates, durations or plain numbers.

    Times with a zone become UTC, unless all are at one hour of the local day.
    """
    cells = table.columns[column]
    if date_format is None:
        date_format = next((form for form, digits in _DIGITS_ONLY.items() if all(map(digits.fullmatch, cells))), None)
    if date_format is None:
        cells = [_NAMED_OFFSET.sub(_numeric_offset, cell) for cell in periods_as_dates(cells)]
    if date_format is None and is_clock(cells):
        times = _durations(cells)
    elif date_format is None and 2 * sum(map(is_number, cells)) > len(cells):
        times = pandas.Index(table.numbers([column], decimal)[:, 0])
        if counts_on(cells) and times.max() < 100 and not _is_in_order(times):  # 99, then 00
            times = pandas.Index(_whole_years(times.to_numpy(int), table, column))
    else:
        times = _dates(cells, table, column, date_format)
    if wrong := numpy.flatnonzero(times.isna()).tolist():
        raise ValueError(f"{table.place(column, wrong[0])} is not a time; if it is one, pass its --date_format")
    return times


def _numeric_offset(named: re.Match[str]) -> str:
    """Rewrites a match of `_NAMED_OFFSET`, such as `GMT+1`, as `+0100`."""
    sign, hours, minutes, _ = named.groups("00")
    return f"{sign}{hours:0>2}{minutes}"


def _durations(cells: list[str]) -> pandas.Index:
    """Reads clock times as durations. A clock that jumps by most of a day has passed midnight."""
    if re.search("(?i)m$", cells[0]):
        cells = list(pandas.to_datetime(cells, format="mixed", errors="coerce").strftime("%H:%M:%S.%f").fillna(":"))
    times = pandas.to_timedelta([cell + ":00" * (cell.count(":") == 1) for cell in cells], errors="coerce")
    seconds = times.total_seconds().to_numpy()
    days = pandas.to_timedelta(((numpy.unwrap(seconds, period=_DAY) - seconds) / _DAY).round(), "D")
    days -= days.min()
    return times + days if seconds.max() < _DAY and _is_in_order(times + days) and not _is_in_order(times) else times


def _is_in_order(times: pandas.Index) -> bool:
    return times.is_monotonic_increasing or times.is_monotonic_decreasing


def _dates(cells: list[str], table: Table, column: int, date_format: str | None) -> pandas.Index:
    local = [_ZONE.sub("", cell) for cell in cells]
    if date_format is None and len({cell[-8:] for cell in local}) == 1:
        cells = local
    day_first = date_format is None and _is_day_first(table, column)
    has_zones = any(map(_ZONE.search, cells)) or "%z" in (date_format or "").lower()
    options: dict[str, Any] = {"utc": has_zones, "errors": "coerce", "dayfirst": day_first}
    # The lenient reader would take a missing year from today's date.
    texts = [cell if date_format or HAS_YEAR.search(cell) else "" for cell in cells]
    with warnings.catch_warnings(action="ignore"):
        times = pandas.to_datetime(texts, format=date_format or "ISO8601", **options)
        if date_format is None and times.hasnans:
            lenient = pandas.to_datetime(texts, format="mixed", **options | {"utc": True})
            times = times.where(times.notna(), lenient if has_zones else lenient.tz_localize(None))
    is_short = "%y" in date_format if date_format else not re.search(r"\d{4}", local[0])
    if is_short and not times.hasnans:
        years = _whole_years(times.year.to_numpy() % 100, table, column)
        times = pandas.DatetimeIndex([time.replace(year=year) for time, year in zip(times, years, strict=True)])
        if not (date_format or _is_in_order(times)):
            raise _doubt(table, column, 0, "year")
    return times


def _whole_years(years: numpy.ndarray, table: Table, column: int) -> numpy.ndarray:
    """Gives two-digit years their century.

    They start after their widest gap, in the last century in which that is not the future.
    """
    distinct, now = numpy.unique(years), datetime.date.today().year
    first = distinct[numpy.diff(distinct, prepend=distinct[-1] - 100).argmax()]
    start = now - (now - first) % 100
    whole = start + (years - first) % 100
    whole -= 100 * (whole.max() > now + _YEARS_AHEAD)
    if whole.min() < 2000:
        place = table.place(column, int(whole.argmin()))
        message = f"{place} has a two-digit year, whose century is a guess: it is read as {whole.min()}"
        warnings.warn(message, stacklevel=1)
    return whole


def _is_day_first(table: Table, column: int) -> bool:
    """Whether dates such as `01/02/2020` have the day first. Raises if the column does not show it."""
    matches = {row: match for row, cell in enumerate(table.columns[column]) if (match := _YEAR_LAST.search(cell))}
    if not matches:
        return False
    firsts, seconds, lasts = ({int(match[part]) for match in matches.values()} for part in (1, 3, 4))
    day_first, month_first = max(firsts) > 12, max(seconds) > 12
    if day_first == month_first:
        raise _doubt(table, column, min(matches), "day")
    if day_first and max(lasts) <= 31 and len(firsts) <= len(lasts):
        raise _doubt(table, column, min(matches), "year")
    return day_first


def _doubt(table: Table, column: int, row: int, part: str) -> ValueError:
    return ValueError(
        f"{table.place(column, row)}: the file does not show which number is the {part}. "
        "Pass --date_format, such as '%d/%m/%Y %H:%M'"
    )
