"""A user's table of series, on an even grid of times."""

import collections
import dataclasses
import itertools
import re
import warnings
from pathlib import Path

import numpy
import pandas

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.series.cells import Table, is_missing, is_number
from hf_longconv.data.series.grid import even_grid
from hf_longconv.data.series.layout import read_cells
from hf_longconv.data.series.time_column import find_times
from hf_longconv.data.series.times import read_times
from hf_longconv.data.sources import SeriesSource

_ID_NAME = re.compile(r"(?i:(.*[_ ])?id|series|store|item|station|sensor)|.*[a-z]I[Dd]")
_MOST_IDS = 3
_SMALL_GRID, _MOST_CELLS_A_ROW = 10**6, 50
_PART_OF_A_TIME = re.compile(r"[MQWH]?[\d.:]+")
_SENTINEL = re.compile(r"-?(9{2,}|9(?=\.99)|8{4}|7{4})(\.9+|\.25)?|-3276[78]|-?(1|9\.9\d*)e\+[23]\d")
_SPANS_AWAY = {True: 1, False: 3}  # from the other values, for a sentinel that is negative, or that could be a price


@dataclasses.dataclass
class Series:
    names: list[str]
    values: numpy.ndarray  # (steps, series), NaN where missing
    time_name: str
    times: pandas.Index  # of the steps, and then of those to be forecast


def read_series(source: SeriesSource, horizon: int) -> Series:
    if source.train_file is None:
        raise ValueError("name the series' file with --train_file")
    table = read_cells(Path(source.train_file), source.encoding, source.decimal)
    time = find_times(table, source.time_column_name, source.target_column_names)
    if time is None:
        for flag in filter(vars(source).get, ("date_format", "id_column_names")):
            raise ValueError(f"{table.path} has no column of dates for --{flag}; name it with --time_column_name")
        table.check_no_row_is_empty()
        warnings.warn(f"{table.path} has no column of times, so its rows are taken as even steps", stacklevel=2)
        grid, places, ids = pandas.RangeIndex(len(table.lines) + horizon), numpy.arange(len(table.lines)), []
    else:
        times = read_times(table, time, source.date_format, source.decimal)
        ids = _id_columns(table, time, times, source)
        grid, places = even_grid(times, horizon, table, time)

    # In long format the targets may name whole series, as a saved model does, and not columns.
    plain, targets = [name.casefold() for name in table.names], source.target_column_names
    are_series = bool(ids) and not all(target.casefold() in plain for target in targets)
    columns = list(map(table.index, [] if are_series else targets)) or _columns_of_numbers(table, [time, *ids])
    values, names = _values(table, columns, source), [table.names[column] for column in columns]
    keys = [" ".join(key) for key in zip(*(table.columns[column] for column in ids), strict=True)] or [""] * len(values)
    owners, owner_names = pandas.Index(keys).factorize(sort=True)
    if ids and (lone := list(owner_names[numpy.bincount(owners) == 1])):
        warnings.warn(f"series of {table.path} with only one row, whose names may be slips: {lone[:5]}", stacklevel=2)
    _refuse_a_sparse_grid(table, len(grid) - horizon, len(owner_names), len(names))
    gridded: numpy.ndarray = numpy.full((len(grid) - horizon, len(owner_names), len(names)), numpy.nan)
    gridded[places, owners] = values
    gridded = gridded.reshape(len(gridded), -1)
    if ids:
        names = [f"{owner} {name}" if len(names) > 1 else owner for owner in owner_names for name in names]
    if are_series:
        chosen = find_columns(names, targets, str(table.path))
        names, gridded = [names[index] for index in chosen], gridded[:, chosen]
    if len(set(names)) < len(names):
        raise ValueError(
            f"{table.path} would give more than one series named {collections.Counter(names).most_common(1)[0][0]!r}"
        )
    return _trimmed(Series(names, gridded, "step" if time is None else table.names[time] or "time", grid))


def _refuse_a_sparse_grid(table: Table, steps: int, ids: int, columns: int) -> None:
    if steps * ids * columns > _SMALL_GRID and steps * ids > _MOST_CELLS_A_ROW * len(table.lines):
        raise ValueError(
            f"{table.path} has {ids:,} series over {steps:,} steps, but only {len(table.lines):,} rows: over "
            f"{1 - 1 / _MOST_CELLS_A_ROW:.0%} of their values would be gaps. Give the series the same stretch of time, "
            "or name the columns that tell them apart with --id_column_names"
        )


def _id_columns(table: Table, time: int, times: pandas.Index, source: SeriesSource) -> list[int]:
    """The fewest columns that tell the rows of one time apart. A slip repeats few times, and long format most."""

    def repeated(ids: list[int]) -> numpy.ndarray:
        return pandas.MultiIndex.from_arrays([times, *(table.columns[column] for column in ids)]).duplicated()

    ids = list(map(table.index, source.id_column_names))
    if not ids and times.duplicated(keep=False).mean() > 0.5:
        distinct = {
            index: count
            for index, (name, cells) in enumerate(zip(table.names, table.columns, strict=True))
            if name
            and index != time
            and (
                _ID_NAME.fullmatch(name)
                or not (any(map(is_number, cells)) or all(map(_PART_OF_A_TIME.fullmatch, cells)))
            )
            if 1 < (count := len(set(cells))) <= len(cells) / 2
        }
        sizes, candidates = range(1, _MOST_IDS + 1), sorted(distinct, key=distinct.__getitem__)
        choices = (sorted(choice) for size in sizes for choice in itertools.combinations(candidates, size))
        ids = next((choice for choice in choices if not repeated(choice).any()), [])
    for row in numpy.flatnonzero(repeated(ids)).tolist():
        raise ValueError(
            f"{table.place(time, row)} is the time of an earlier row too. "
            "If the rows are of several series, name the columns that say which with --id_column_names"
        )
    return ids


def _values(table: Table, columns: list[int], source: SeriesSource) -> numpy.ndarray:
    for column in columns:
        table.columns[column] = ["" if cell in source.missing_values else cell for cell in table.columns[column]]
    values = table.numbers(columns, source.decimal, ". If it marks a gap, name it with --missing_values")
    values[numpy.isin(values, [float(mark) for mark in source.missing_values if _is_plain(mark)])] = numpy.nan
    for column, own in zip(columns, values.T, strict=True) if "none" not in source.missing_values else ():
        _blank_sentinels(table, column, own)
    return values


def _blank_sentinels(table: Table, column: int, values: numpy.ndarray) -> None:
    distinct = numpy.unique(values[numpy.isfinite(values)])
    is_odd = numpy.array([bool(_SENTINEL.fullmatch(f"{value:.15g}")) for value in distinct], bool)
    low, high = distinct[~is_odd][[0, -1]] if not is_odd.all() else (0, distinct.max(initial=0))
    span = max(high - low, abs(high) / 10)
    for value in distinct[is_odd]:
        place, distance = table.place(column, int((values == value).argmax())), max(low - value, value - high)
        if value < 0 <= low or (distance > _SPANS_AWAY[bool(value < 0)] * span and not 0 < value < 999):
            warnings.warn(f"{place} is read as a gap. If it is data, pass `--missing_values none`", stacklevel=4)
            values[values == value] = numpy.nan
        elif distance > span / 4:
            warnings.warn(f"{place} is read as data. If it marks a gap, name it with --missing_values", stacklevel=4)


def _is_plain(mark: str) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?([eE][+-]?\d+)?", mark))


def _trimmed(series: Series) -> Series:
    """Empty rows at the end are the future, as in a sheet whose dates are filled in ahead."""
    empty = int(numpy.isfinite(series.values).any(1)[::-1].argmax())
    return dataclasses.replace(
        series, values=series.values[: len(series.values) - empty], times=series.times[: len(series.times) - empty]
    )


def _columns_of_numbers(table: Table, taken: list[int | None]) -> list[int]:
    """A column with no name is pandas' index."""
    others = [index for index, name in enumerate(table.names) if index not in taken and name]
    # Not `is_number`: a column of "5 kg" is a fault, and no column of words.
    columns = [
        index
        for index in others
        if any(cell.lstrip("$€£+-")[:1].isdigit() or is_number(cell) for cell in table.columns[index])
    ]
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers. Its columns are {some_quoted(table.names)}")
    for index in sorted(set(others) - set(columns)):
        reason = "is empty" if all(map(is_missing, table.columns[index])) else "holds no numbers"
        warnings.warn(f"column {table.names[index]!r} of {table.path} {reason}, and is left out", stacklevel=3)
    return columns
