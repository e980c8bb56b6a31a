"""Names the time between two steps of a series, and compares such names."""

import math

import numpy
import pandas

from hf_longconv.data.series.csv_series import Series

_SECONDS = {"week": 604800, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
_ROUNDING = 0.02  # of times that are plain numbers


def time_step_of(series: Series) -> str | None:
    """Returns words such as "15 minutes", a bare number if the times are numbers, or None if there are no times."""
    times = series.times
    if isinstance(times, pandas.RangeIndex) or len(times) < 2:
        return None
    step, frequency = times[1] - times[0], getattr(times, "freq", None)
    if not isinstance(step, pandas.Timedelta):
        is_in_years = (
            series.time_name.lower() in ("year", "yr") and abs(12 * step - round(12 * step)) < _ROUNDING * step
        )
        return _in_months(round(12 * step)) if is_in_years else f"{step:.6g}"
    if isinstance(frequency, pandas.offsets.BusinessDay):
        return _counted(frequency.n, "working day")
    if isinstance(frequency, pandas.offsets.MonthEnd) or hasattr(frequency, "months"):
        return _in_months(12 * (times[1].year - times[0].year) + times[1].month - times[0].month)
    seconds = step / pandas.Timedelta(seconds=1)
    unit = next((unit for unit, size in _SECONDS.items() if seconds % size == 0), "second")
    return _counted(seconds / _SECONDS[unit], unit)


def check_time_step(series: Series, trained: str | None, path: str) -> None:
    """Raises if `series` has another time step than `trained`. A step with no unit is compared only with another."""
    found = time_step_of(series)
    if found is None or trained is None or (" " in found) != (" " in trained):
        return
    if (trained, found) == ("1 working day", "1 day"):  # a week or two of working days are read as days with gaps
        has_value = numpy.isfinite(series.values).any(1)
        if (pandas.DatetimeIndex(series.times[: len(has_value)][has_value]).day_of_week < 5).all():
            return
    if found != trained and (" " in found or not math.isclose(float(found), float(trained), rel_tol=_ROUNDING)):
        raise ValueError(
            f"{path} has a time step of {found}, and the model was trained on a step of {trained}. "
            "Resample the series, or train a model on it"
        )


def _in_months(months: int) -> str:
    return _counted(months, "month") if months % 12 else _counted(months // 12, "year")


def _counted(count: float, unit: str) -> str:
    return f"{count:.6g} {unit}{'s' * (count != 1)}"
