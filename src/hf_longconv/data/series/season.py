"""Finds after how many steps a series repeats itself most nearly."""

import numpy
import pandas

from hf_longconv.data.series.csv_series import Series

_DAY = pandas.Timedelta(days=1)
_SEASONS_BY_DAYS = {(1, 1): 7, (7, 7): 52, (28, 31): 12, (89, 92): 4, (181, 184): 2}  # by a step's range of days
_LONGEST, _LEAST_CORRELATION = 512, 0.2
_SERIES_AT_ONCE = 64


def season_of(series: Series, steps: int) -> int:
    """Finds the length of the series' season, in steps.

    That is the calendar's, such as 7 for daily data; or else the lag, past the first dip, at which the first `steps`
    values correlate most with themselves; or else 1.
    """
    if isinstance(series.times, pandas.DatetimeIndex):
        step = series.times.to_series().diff().median()
        seasons = (season for (least, most), season in _SEASONS_BY_DAYS.items() if least <= step / _DAY <= most)
        season = next(seasons, 0)
        if season == 7 and series.times.day_of_week.nunique() == 5:
            return 5
        season = season or (0 if _DAY % step else _DAY // step)
        if 1 < season <= min(_LONGEST, steps // 2):
            return season
    if steps < 9:
        return 1
    firsts = range(0, len(series.names), _SERIES_AT_ONCE)
    power = sum(_power(series.values[:steps, first : first + _SERIES_AT_ONCE]) for first in firsts)
    correlations = numpy.fft.irfft(power / len(series.names))[: min(_LONGEST, steps // 3) + 1] / steps
    dip = int((numpy.diff(correlations) > 0).argmax())
    lag = dip + int(correlations[dip:].argmax())
    return lag if dip and correlations[lag] > _LEAST_CORRELATION else 1


def _power(values: numpy.ndarray) -> numpy.ndarray:
    """The sum of the series' power spectra, with gaps filled, trends removed and each at a deviation of 1."""
    values = pandas.DataFrame(values).interpolate(limit_direction="both").fillna(0).to_numpy()
    time = numpy.arange(len(values))
    rounding = 1e-9 * abs(values).max(0).clip(1e-100)  # all that is left of a straight line
    values = values - numpy.polynomial.polynomial.polyval(time, numpy.polyfit(time, values, 1)[::-1]).T
    return (abs(numpy.fft.rfft(values / values.std(0).clip(rounding), 2 * len(values), 0)) ** 2).sum(1)
