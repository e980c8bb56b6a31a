"""A user's table of series, on an even grid of times."""

import dataclasses
import warnings
from pathlib import Path
from typing import Literal

import numpy
import pandas

from hf_longconv.data.series.cells import Table, is_missing, is_number, read_cells
from hf_longconv.data.series.times import even_grid, is_clock, looks_like_dates, read_times
from hf_longconv.options import described

_TIME_NAMES = {"date", "datetime", "ds", "time", "timestamp", "year", "month", "day", "step", "index"}


@dataclasses.dataclass
class SeriesSource:
    train_file: str | None = described(None, "a CSV or TSV file with a row for each time, and a column for each series")
    target_column_names: list[str] = dataclasses.field(default_factory=list, metadata={"help": "by default all"})
    time_column_name: str | None = described(None, "by default the first of dates, or one named like `time`")
    date_format: str | None = described(None, "as `strptime` takes it, where the dates alone do not show it")
    decimal: Literal[".", ","] | None = described(None, "the decimal mark, where the numbers alone do not show it")
    encoding: str | None = described(None, "of a file that is not UTF-8 and has no byte-order mark")


@dataclasses.dataclass
class Series:
    names: list[str]
    values: numpy.ndarray  # (steps, series), NaN where missing
    time_name: str
    times: pandas.Index  # of the steps, and then of those to be forecast


def read_series(source: SeriesSource, horizon: int) -> Series:
    if source.train_file is None:
        raise ValueError("name the series' file with --train_file")
    table = read_cells(Path(source.train_file), source.encoding)
    time = _time_column(table, source)
    clocks = [index for index, column in enumerate(table.columns) if index != time and is_clock(column)]
    if time is not None and len(clocks) == 1:
        table.columns[time] = list(map(" ".join, zip(table.columns[time], table.columns[clocks[0]], strict=True)))
        table.names[clocks[0]] = ""  # so that it is no series
    columns = list(map(table.index, source.target_column_names)) or _columns_of_numbers(table, time)
    names, values = [table.names[column] for column in columns], table.numbers(columns, source.decimal)
    if len(set(names)) < len(names):
        raise ValueError(f"{table.path} would give more than one series named {max(names, key=names.count)!r}")
    if time is None:
        table.check_no_row_is_empty()
        warnings.warn(f"{table.path} has no column of times, so its rows are taken as even steps", stacklevel=2)
        return _trimmed(Series(names, values, "step", pandas.RangeIndex(len(values) + horizon)))
    grid, places = even_grid(read_times(table, time, source.date_format, source.decimal), horizon, table, time)
    gridded = numpy.full((len(grid) - horizon, len(names)), numpy.nan)
    gridded[places] = values
    return _trimmed(Series(names, gridded, table.names[time] or "time", grid))


def _trimmed(series: Series) -> Series:
    """Empty rows at the end are the future, as in a sheet whose dates are filled in ahead."""
    empty = int(numpy.isfinite(series.values).any(1)[::-1].argmax())
    return dataclasses.replace(
        series, values=series.values[: len(series.values) - empty], times=series.times[: len(series.times) - empty]
    )


def _time_column(table: Table, source: SeriesSource) -> int | None:
    if source.time_column_name:
        return table.index(source.time_column_name)
    dates = (index for index, column in enumerate(table.columns) if looks_like_dates(column) and not is_clock(column))
    named = (
        index
        for index, name in enumerate(table.names)
        if name.lower() in _TIME_NAMES or name == "t" or not (name or index)
    )
    time = next(dates, next(named, None))
    if time is None and source.date_format:
        raise ValueError(f"{table.path} has no column of dates for --date_format; name it with --time_column_name")
    return time


def _columns_of_numbers(table: Table, time: int | None) -> list[int]:
    """A column with no name is pandas' index."""
    others = [index for index, name in enumerate(table.names) if index != time and name]
    # Not `is_number`: a column of "5 kg" is a fault, and no column of words.
    columns = [
        index
        for index in others
        if any(cell.lstrip("$€£+-")[:1].isdigit() or is_number(cell) for cell in table.columns[index])
    ]
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers. Its columns are {table.names}")
    for index in sorted(set(others) - set(columns)):
        reason = "is empty" if all(map(is_missing, table.columns[index])) else "holds no numbers"
        warnings.warn(f"column {table.names[index]!r} of {table.path} {reason}, and is left out", stacklevel=3)
    return columns
