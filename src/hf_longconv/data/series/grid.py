"""Finds the even grid that a table's times lie on."""

import warnings
from pathlib import Path
from typing import Any

import numpy
import pandas

from hf_longconv.data.series.table import Table

_MOST_STEPS_A_ROW = 10
_WORKING_WEEKS = 3
_SMALL_GRID, _MOST_CELLS_A_ROW = 10**6, 50


def even_grid(row_times: pandas.Index, extra: int, table: Table, column: int) -> tuple[pandas.Index, numpy.ndarray]:
    """Returns every step from the earliest time to `extra` steps past the latest, and each row's place among them.

    `table` and `column` say where the times are from, for messages.
    """
    times, rows = row_times.unique(), numpy.flatnonzero(~row_times.duplicated())
    if len(times) < 2:
        raise ValueError(f"{table.path} has too few rows")
    ticks, unit = _ticks(times)
    step = ticks.sort_values().to_series().diff().dropna().quantile(0.25, interpolation="lower")
    steps = numpy.asarray((ticks - ticks.min()) / step, float)
    if ticks.dtype.kind in "if" and unit is None:  # written numbers are rounded
        order = numpy.argsort(steps)
        steps *= numpy.diff(steps[order]).round().sum() / steps.max()
        step = (ticks.max() - ticks.min()) / steps.max()
    places = steps.round().astype(int)
    if (is_off := (numpy.abs(steps - places) > 0.05) | pandas.Index(places).duplicated()).any():
        place = table.place(column, rows[is_off.argmax()])
        raise ValueError(f"{place} is off the even steps of the other rows; resample the series")
    if places.max() > _MOST_STEPS_A_ROW * len(times):
        row = rows[numpy.abs(places - numpy.median(places)).argmax()]
        raise ValueError(f"{table.place(column, row)} is so far from the other rows that most steps would be gaps")
    if places.max() > 2 * len(times):
        warnings.warn(
            f"{table.path} has {len(times):,} of the {places.max() + 1:,} steps between its first and last time. "
            "If those are not gaps, pass the times' --date_format",
            stacklevel=3,
        )
    count, places = places.max() + 1 + extra, places[times.get_indexer(row_times)]
    if unit is None:
        return pandas.Index(times.min() + step * numpy.arange(count)), places
    return pandas.date_range(times.min(), periods=count, freq=unit * int(step)), places


def refuse_a_sparse_grid(path: Path, steps: int, ids: int, rows: int, columns: int = 1) -> None:
    """Raises if `rows` of `columns` values would leave a large grid of `steps` by `ids` nearly empty."""
    if steps * ids * columns > _SMALL_GRID and steps * ids > _MOST_CELLS_A_ROW * rows:
        raise ValueError(
            f"{path} has {ids:,} series over {steps:,} steps, but only {rows:,} rows: over "
            f"{1 - 1 / _MOST_CELLS_A_ROW:.0%} of their values would be gaps. Give the series the same stretch of time, "
            "or name the columns that tell them apart with --id_column_names"
        )


def _ticks(times: pandas.Index) -> tuple[pandas.Index, Any]:
    """The times on a scale on which their steps are even, and that scale's unit.

    Months and working days have no fixed length, so they are counted. Other times stay as they are, with no unit.
    """
    if not isinstance(times, pandas.DatetimeIndex) or len(set(times.time)) > 1:
        return times, None
    months = pandas.Index(12 * times.year + times.month)
    if times.is_month_end.all():
        return months, pandas.offsets.MonthEnd()
    if times.day.nunique() == 1:
        return months, pandas.DateOffset(months=1)
    if set(times.day_of_week) == set(range(5)) and (times.max() - times.min()).days >= 7 * _WORKING_WEEKS:
        days = times.tz_localize(None).to_numpy("datetime64[D]")
        return pandas.Index(numpy.busday_count(days.min(), days)), pandas.offsets.BusinessDay()
    return times, None
