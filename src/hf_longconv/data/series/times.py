"""Reads a column of times, and finds the even grid that they lie on."""

import re
import warnings
from typing import Any

import numpy
import pandas

from hf_longconv.data.series.cells import Table, is_date, is_number

_YEAR_LAST = re.compile(r"(?<![\d./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
_HAS_YEAR = re.compile(r"\d{4}|\d+[^\w:]+\w+[^\w:]+\d+")
_DIGITS_ONLY = {
    "%Y%m%d%H%M%S"[: 2 * (2 + finer)]: re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])" + r"[0-5]\d" * finer)
    for finer in range(5)
}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")
_MOST_STEPS_A_ROW = 10
_WORKING_WEEKS = 3


def is_clock(cells: list[str]) -> bool:
    return all(map(_CLOCK.fullmatch, cells))


def looks_like_dates(cells: list[str]) -> bool:
    return 2 * sum(is_date(cell) and not is_number(cell) for cell in cells) > len(cells)


def read_times(table: Table, column: int, date_format: str | None, decimal: str | None) -> pandas.Index:
    """Dates, or plain numbers. Times with a zone become UTC, unless all are at one hour of the local day."""
    cells = table.columns[column]
    if date_format is None:
        date_format = next((form for form, digits in _DIGITS_ONLY.items() if all(map(digits.fullmatch, cells))), None)
    if date_format is None and 2 * sum(map(is_number, cells)) > len(cells):
        times = pandas.Index(table.numbers([column], decimal)[:, 0])
        return _checked(times, table, column)
    local = [_ZONE.sub("", cell) for cell in cells]
    if date_format is None and len({cell[-8:] for cell in local}) == 1:
        cells = local
    day_first = date_format is None and _is_day_first(table, column)
    options: dict[str, Any] = {"utc": any(map(_ZONE.search, cells)), "errors": "coerce", "dayfirst": day_first}
    # The lenient reader would take a missing year from today's date.
    texts = [cell if date_format or _HAS_YEAR.search(cell) else "" for cell in cells]
    with warnings.catch_warnings(action="ignore"):
        times = pandas.to_datetime(texts, format=date_format or "ISO8601", **options)
        if date_format is None and times.hasnans:
            times = times.where(times.notna(), pandas.to_datetime(texts, format="mixed", **options))
    is_in_order = times.dropna().is_monotonic_increasing or times.dropna().is_monotonic_decreasing
    if date_format is None and not is_in_order and not re.search(r"\d{4}", cells[0]):
        raise _doubt(table, column, 0, "year")
    return _checked(times, table, column)


def _checked(times: pandas.Index, table: Table, column: int) -> pandas.Index:
    for row in numpy.flatnonzero(times.isna()).tolist():
        raise ValueError(f"{table.place(column, row)} is not a time; if it is one, pass its --date_format")
    for row in numpy.flatnonzero(times.duplicated()).tolist():
        raise ValueError(f"{table.place(column, row)} is the time of an earlier row too")
    return times


def _is_day_first(table: Table, column: int) -> bool:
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


def even_grid(times: pandas.Index, extra: int, table: Table, column: int) -> tuple[pandas.Index, numpy.ndarray]:
    """Every step from the earliest time to `extra` steps past the latest, and each row's place among them."""
    if len(times) < 2:
        raise ValueError(f"{table.path} has too few rows")
    calendar = _calendar(times) if isinstance(times, pandas.DatetimeIndex) else None
    ticks = times if calendar is None else pandas.Index(calendar[0])
    step = ticks.sort_values().to_series().diff().dropna().quantile(0.25, interpolation="lower")
    steps = numpy.asarray((ticks - ticks.min()) / step, float)
    if not isinstance(ticks, pandas.DatetimeIndex) and calendar is None:  # written numbers are rounded
        order = numpy.argsort(steps)
        steps *= numpy.diff(steps[order]).round().sum() / steps.max()
        step = (ticks.max() - ticks.min()) / steps.max()
    places = steps.round().astype(int)
    for row in numpy.flatnonzero((numpy.abs(steps - places) > 0.05) | pandas.Index(places).duplicated()).tolist():
        raise ValueError(f"{table.place(column, row)} is off the even steps of the other rows; resample the series")
    if places.max() > _MOST_STEPS_A_ROW * len(times):
        row = int(numpy.abs(places - numpy.median(places)).argmax())
        raise ValueError(f"{table.place(column, row)} is so far from the other rows that most steps would be gaps")
    count = places.max() + 1 + extra
    if calendar is None:
        return pandas.Index(times.min() + step * numpy.arange(count)), places
    return pandas.date_range(times.min(), periods=count, freq=calendar[1] * int(step)), places


def _calendar(times: pandas.DatetimeIndex) -> tuple[numpy.ndarray, Any] | None:
    """For steps of no fixed length: each time as a count of months or of working days, and that unit."""
    if len(set(times.time)) > 1:
        return None
    months = numpy.asarray(12 * times.year + times.month)
    if times.is_month_end.all():
        return months, pandas.offsets.MonthEnd()
    if times.day.nunique() == 1:
        return months, pandas.DateOffset(months=1)
    if set(times.day_of_week) == set(range(5)) and (times.max() - times.min()).days >= 7 * _WORKING_WEEKS:
        days = times.tz_localize(None).to_numpy("datetime64[D]")
        return numpy.busday_count(days.min(), days), pandas.offsets.BusinessDay()
    return None
