"""Finds a column of Excel's serial dates, which count days from the end of 1899, and rewrites it as dates."""

import re
import warnings

import numpy
import pandas

from hf_longconv.data.cells import is_number
from hf_longconv.data.series.table import Table
from hf_longconv.data.series.time_column import looks_like_dates
from hf_longconv.data.sources import SeriesSource

_DATE_NAME = re.compile(r"(?i:(.*[\W_])?(date|datetime|datum|fecha)([\W_].*)?)|.*[a-z]Date")
_TIME_NAME = re.compile(r"(?i)time|time[ _]?stamp|ds|day|week|month|quarter|period")
_SERIAL = re.compile(r"\d{4,5}([.,]\d+)?")
# In 1908, 1954 and 2050. A column that is not called a date may count something else, so its range is narrower.
_FIRST_DATE, _FIRST_TIME, _LAST = 3000, 20000, 55000
_DAY = 86400
_ROUND_TIMES = (3600, 900, 300, 60, 1)  # in seconds


def convert_serial_dates(table: Table, source: SeriesSource) -> None:
    """Rewrites the table's times in place, if they are serial dates. A table that has other dates stays as it is."""
    named = [table.index(source.time_column_name)] if source.time_column_name else None
    taken = {name.casefold() for name in (*source.target_column_names, *source.id_column_names)}
    for column in named or range(len(table.names)):
        name, cells = table.names[column], table.columns[column]
        first = _FIRST_DATE if _DATE_NAME.fullmatch(name) else _FIRST_TIME if _TIME_NAME.fullmatch(name) else 0
        if not first or name.casefold() in taken or not all(map(_SERIAL.fullmatch, cells)):
            continue
        days = numpy.array([float(cell.replace(",", ".")) for cell in cells])
        others = (other for other in table.columns if not is_number(other[0]) and ":" not in other[0][:3])  # no clocks
        if days.min() < first or days.max() > _LAST or (not named and any(map(looks_like_dates, others))):
            continue
        decimals = max(len(_SERIAL.sub(r"\1", cell)[1:]) for cell in cells)
        dates = pandas.Timestamp("1899-12-30") + pandas.to_timedelta(_milliseconds(days, decimals), "ms")
        warnings.warn(f"{table.place(column, 0)} is read as Excel's number for {dates.astype(str)[0]}", stacklevel=3)
        table.columns[column] = list(dates.astype(str))
        return


def _milliseconds(days: numpy.ndarray, decimals: int) -> numpy.ndarray:
    """Undoes the rounding of `days` to so many `decimals`: 0.04167 is one o'clock."""
    seconds, error = days * _DAY, 0.51 * _DAY / 10 ** min(decimals, 8)
    units = (unit for unit in _ROUND_TIMES if error < unit / 2)
    unit = next((unit for unit in units if (abs(seconds - unit * (seconds / unit).round()) <= error).all()), 0.001)
    return (seconds / unit).round().astype("int64") * round(1000 * unit)
