"""Reads a user's table of series onto an even grid of times."""

import collections
import dataclasses
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy
import pandas

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import is_missing, is_number
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.records import is_parquet
from hf_longconv.data.series.grid import even_grid, refuse_a_sparse_grid
from hf_longconv.data.series.layout import read_cells
from hf_longconv.data.series.serial_dates import convert_serial_dates
from hf_longconv.data.series.series_in_rows import times_in_header, transposed
from hf_longconv.data.series.table import Table
from hf_longconv.data.series.time_column import find_times
from hf_longconv.data.series.times import read_times
from hf_longconv.data.series.tsf import is_tsf, read_tsf
from hf_longconv.data.sources import SeriesSource

_ID_NAME = re.compile(r"(?i:(.*[_ ])?id|series|store|item|station|sensor)|.*[a-z]I[Dd]")
_MOST_IDS, _SAMPLE_ROWS = 3, 50
_PART_OF_A_TIME = re.compile(r"[MQWH]?[\d.:]+")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][+-]?\d+)?")
_SENTINEL = re.compile(r"-?(9{2,}|9(?=\.99)|8{4}|7{4})(\.9+|\.25)?|-3276[78]|-?(1|9\.9\d*)e\+[23]\d")


@dataclasses.dataclass
class Series:
    """Time series that share an even grid of times."""

    names: list[str]
    values: numpy.ndarray  # (steps, series), NaN where missing
    time_name: str
    times: pandas.Index  # of the steps, and then of those to be forecast
    left_out: Sequence[str] = ()  # the names of the file's other columns


def read_series(source: SeriesSource, horizon: int, plainly: bool = False) -> Series:
    """Reads the series that `source` names, with times that reach `horizon` steps past the last value.

    The table is wide, with a column for each series, or long, with columns of ids that say which series a row is of.
    Or it has a row for each series. `plainly` reads as edition 1 did, with neither such rows nor serial dates.
    """
    if source.train_file is None:
        raise ValueError("name the series' file with --train_file")
    table, time, were_rows = _read_table(source, plainly)
    if time is None:
        if flag := next(filter(vars(source).get, ("date_format", "id_column_names")), None):
            raise ValueError(f"{table.path} has no column of dates for --{flag}; name it with --time_column_name")
        table.check_no_row_is_empty()
        warnings.warn(f"{table.path} has no column of times, so its rows are taken as even steps", stacklevel=2)
        grid, places, ids = pandas.RangeIndex(len(table.lines) + horizon), numpy.arange(len(table.lines)), []
    else:
        times = read_times(table, time, source.date_format, source.decimal)
        ids = [] if were_rows and times.is_unique else _id_columns(table, time, times, source)
        grid, places = even_grid(times, horizon, table, time)

    # In long format the targets may name whole series, as a saved model does, and not columns.
    folded, targets = [name.casefold() for name in table.names], source.target_column_names
    are_series = bool(ids) and not all(target.casefold() in folded for target in targets)
    columns = list(map(table.index, [] if are_series else targets)) or _columns_of_numbers(table, [time, *ids])
    values, names = _values(table, columns, source), [table.names[column] for column in columns]
    keys = [" ".join(key) for key in zip(*(table.columns[column] for column in ids), strict=True)] or [""] * len(values)
    owners, owner_names = pandas.Index(keys).factorize(sort=True)
    if ids and (lone := list(owner_names[numpy.bincount(owners) == 1])):
        warnings.warn(f"series of {table.path} with only one row, whose names may be slips: {lone[:5]}", stacklevel=2)
    refuse_a_sparse_grid(table.path, len(grid) - horizon, len(owner_names), len(table.lines), len(names))
    gridded: numpy.ndarray = numpy.full((len(grid) - horizon, len(owner_names), len(names)), numpy.nan)
    gridded[places, owners] = values
    gridded = gridded.reshape(len(gridded), -1)
    if ids:
        names = [f"{owner} {name}" if len(names) > 1 else owner for owner in owner_names for name in names]
    if are_series:
        chosen = find_columns(names, targets, str(table.path))
        names, gridded = [names[index] for index in chosen], gridded[:, chosen]
    if len(set(names)) < len(names):
        ((repeated, _),) = collections.Counter(names).most_common(1)
        raise ValueError(f"{table.path} would give more than one series named {repeated!r}")
    read = {time, *ids, *columns}
    others = [name for index, name in enumerate(table.names) if name and index not in read]
    return _trimmed(Series(names, gridded, "step" if time is None else table.names[time] or "time", grid, others))


def _read_table(source: SeriesSource, plainly: bool) -> tuple[Table, int | None, bool]:
    """Returns the file as a table with times down its side, their column, and whether its series were rows."""
    path = Path(str(source.train_file))
    if not plainly and not is_parquet(path) and is_tsf(path, source.encoding):
        if flag := next(filter(vars(source).get, ("time_column_name", "id_column_names", "date_format")), None):
            raise ValueError(f"{path} is a .tsf file, whose header says what --{flag} would; leave that out")
        return read_tsf(path, source.encoding), 0, True
    may_be_rows = not (plainly or source.time_column_name)
    table = read_cells(path, source.encoding, source.decimal, may_be_rows)
    sample = [list(row) for row in itertools.islice(zip(*table.columns, strict=True), _SAMPLE_ROWS)]
    if may_be_rows and (times := times_in_header(table.names, sample)):
        return transposed(table, times, source.id_column_names), 0, True
    if not (plainly or source.date_format):
        convert_serial_dates(table, source)
    return table, find_times(table, source.time_column_name, source.target_column_names), False


def _id_columns(table: Table, time: int, times: pandas.Index, source: SeriesSource) -> list[int]:
    """Finds the fewest columns that tell the rows of one time apart, unless the user names them.

    It searches only if most times repeat, as in long format. A few repeats are a mistake in the data.
    """

    def repeated(ids: list[int]) -> numpy.ndarray:
        """For each row, whether an earlier one has the same time and the same `ids`."""
        return pandas.MultiIndex.from_arrays([times, *(table.columns[column] for column in ids)]).duplicated()

    ids = list(map(table.index, source.id_column_names))
    if not ids and times.duplicated(keep=False).mean() > 0.5:
        counts = {index: len(set(cells)) for index, cells in enumerate(table.columns) if _may_be_an_id(table, index)}
        usable = [index for index, count in counts.items() if index != time and 1 < count <= len(table.lines) / 2]
        sizes, candidates = range(1, _MOST_IDS + 1), sorted(usable, key=counts.__getitem__)
        choices = (sorted(choice) for size in sizes for choice in itertools.combinations(candidates, size))
        ids = next((choice for choice in choices if not repeated(choice).any()), [])
    if repeats := numpy.flatnonzero(repeated(ids)).tolist():
        raise ValueError(
            f"{table.place(time, repeats[0])} is the time of an earlier row too. "
            "If the rows are of several series, name the columns that say which with --id_column_names"
        )
    return ids


def _may_be_an_id(table: Table, column: int) -> bool:
    """Whether a column is named like an id, or has a name and holds neither numbers nor parts of a time."""
    name, cells = table.names[column], table.columns[column]
    if _ID_NAME.fullmatch(name):
        return True
    return bool(name) and not (any(map(is_number, cells)) or all(map(_PART_OF_A_TIME.fullmatch, cells)))


def _values(table: Table, columns: list[int], source: SeriesSource) -> numpy.ndarray:
    """Reads `columns` as `(rows, columns)`, with NaN for each gap, the user's marks and sentinels among them."""
    for column in columns:
        table.columns[column] = ["" if cell in source.missing_values else cell for cell in table.columns[column]]
    values = table.numbers(columns, source.decimal, ". If it marks a gap, name it with --missing_values")
    values[numpy.isin(values, list(map(float, filter(_PLAIN_NUMBER.fullmatch, source.missing_values))))] = numpy.nan
    if "none" not in source.missing_values:
        for column, series in zip(columns, values.T, strict=True):
            _blank_sentinels(table, column, series)
    return values


def _blank_sentinels(table: Table, column: int, values: numpy.ndarray) -> None:
    """Turns sentinels such as -9999 into NaN, in place, if they lie far from the column's other values."""
    distinct = numpy.unique(values[numpy.isfinite(values)])
    is_suspect = numpy.array([bool(_SENTINEL.fullmatch(f"{value:.15g}")) for value in distinct], bool)
    low, high = distinct[~is_suspect][[0, -1]] if not is_suspect.all() else (0, distinct.max(initial=0))
    span = max(high - low, abs(high) / 10)
    for value in distinct[is_suspect]:
        place, distance = table.place(column, int((values == value).argmax())), max(low - value, value - high)
        spans_away = 1 if value < 0 else 3  # a positive one could be a price
        if value < 0 <= low or (distance > spans_away * span and not 0 < value < 999):
            warnings.warn(f"{place} is read as a gap. If it is data, pass `--missing_values none`", stacklevel=4)
            values[values == value] = numpy.nan
        elif distance > span / 4:
            warnings.warn(f"{place} is read as data. If it marks a gap, name it with --missing_values", stacklevel=4)


def _trimmed(series: Series) -> Series:
    """Drops the empty rows at the end. They are the future, as in a sheet whose dates are filled in ahead."""
    empty = int(numpy.isfinite(series.values).any(1)[::-1].argmax())
    values, times = series.values[: len(series.values) - empty], series.times[: len(series.times) - empty]
    return dataclasses.replace(series, values=values, times=times)


def _starts_as_a_number(cell: str) -> bool:
    """Wider than `is_number`, so that a column of "5 kg" is reported as a fault, and not left out as words."""
    return cell.lstrip("$€£+-")[:1].isdigit() or is_number(cell)


def _columns_of_numbers(table: Table, taken: list[int | None]) -> list[int]:
    """Lists the columns that hold numbers and are not `taken`. One with no name is pandas' index, and is left out."""
    others = [index for index, name in enumerate(table.names) if index not in taken and name]
    columns = [index for index in others if any(map(_starts_as_a_number, table.columns[index]))]
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers. Its columns are {some_quoted(table.names)}")
    for index in sorted(set(others) - set(columns)):
        reason = "is empty" if all(map(is_missing, table.columns[index])) else "holds no numbers"
        warnings.warn(f"column {table.names[index]!r} of {table.path} {reason}, and is left out", stacklevel=3)
    return columns
