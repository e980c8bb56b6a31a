"""A forecast as a table and as a plot."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
import pandas
from matplotlib import dates
from matplotlib.figure import Figure

from hf_longconv.data.series.csv_series import Series

_MOST_PANELS, _HORIZONS_SHOWN = 12, 4


def forecast_rows(series: Series, forecast: numpy.ndarray) -> Iterator[dict[str, Any]]:
    """A row for each future step: its time, and each series' value."""
    times = series.times[len(series.values) :]
    labels = [f"{time:.15g}" for time in times] if times.dtype.kind in "if" else times.astype(str)
    labels = [label.removeprefix("0 days ") for label in labels]
    for label, values in zip(labels, forecast, strict=True):
        yield {series.time_name: label} | {name: float(str(x)) for name, x in zip(series.names, values, strict=True)}


def plot_forecast(series: Series, forecast: numpy.ndarray, path: Path) -> None:
    """Draws the end of each series and its forecast, into the picture `path`."""
    now, panels = len(series.values), min(len(series.names), _MOST_PANELS)
    first = max(0, now - _HORIZONS_SHOWN * max(len(forecast), 12))
    is_duration = isinstance(series.times, pandas.TimedeltaIndex)
    times = series.times.total_seconds() if is_duration else series.times
    figure = Figure((9, 1 + 2 * panels), layout="constrained")
    for index, axes in enumerate(figure.subplots(panels, sharex=True, squeeze=False)[:, 0]):
        axes.plot(times[first:now], series.values[first:, index], ".-", markersize=2, label="Observed")
        axes.plot(times[now:], forecast[:, index], ".-", markersize=2, label="Forecast")
        axes.set_title(series.names[index], parse_math=False)
        axes.grid(alpha=0.3)
    axes.set_xlabel(series.time_name + " (s)" * is_duration, parse_math=False)
    if isinstance(series.times, pandas.DatetimeIndex):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    figure.axes[0].legend()
    if panels < len(series.names):
        figure.suptitle(f"The first {panels} of {len(series.names)} series")
    figure.savefig(path, dpi=120)
