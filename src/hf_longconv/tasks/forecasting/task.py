"""The windows, the loss and the scores of a forecaster."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy
import torch
from numpy import ndarray
from torch import Tensor

from hf_longconv.common.csv_output import write_csv
from hf_longconv.data.series.csv_series import Series
from hf_longconv.tasks.forecasting.outputs import forecast_rows, plot_forecast
from hf_longconv.training.task import Batch, Task


class Windows:
    """A split's rows: windows whose future lies between `start` and `end`, with a value in both past and future.

    The past may start earlier. A row holds all series or, if `apart`, one that has a value in the window's future.
    """

    def __init__(
        self, values: ndarray, start: int, end: int, context: int, horizon: int, season: int = 1, apart: bool = False
    ) -> None:
        self._values, self._context, self._horizon, self._season = values, context, horizon, season
        now = numpy.arange(max(start, context), end - horizon + 1)
        seen = numpy.pad(numpy.isfinite(values).cumsum(0, dtype=numpy.int32), ((1, 0), (0, 0)))
        has_future = seen[now + horizon] > seen[now]
        kept = (seen[now] > seen[now - context]).any(1) & has_future.any(1)
        self.nows = now[kept]  # where each window's future starts
        self._rows = numpy.flatnonzero(has_future[kept]) if apart else None

    def __len__(self) -> int:
        return len(self.nows if self._rows is None else self._rows)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return {name: rows[0] for name, rows in self.__getitems__([index]).items()}

    def __getitems__(self, indices: list[int]) -> dict[str, Tensor]:
        """A whole batch at once, which is what a `DataLoader` asks for."""
        count = self._values.shape[1]
        if self._rows is None:
            now, series = self.nows[indices], numpy.tile(numpy.arange(count), (len(indices), 1))
        else:
            now, series = self.nows[self._rows[indices] // count], self._rows[indices, None] % count

        def between(start: int, stop: int) -> Tensor:
            """Returns each window's values from `start` to `stop`, counted from the first step of its future."""
            steps = (now[:, None] + numpy.arange(start, stop)).clip(0)
            return torch.from_numpy(self._values[steps[:, :, None], series[:, None]].astype(numpy.float32))

        return {
            "past_values": between(-self._context, 0),
            "future_values": between(0, self._horizon),
            "last_season": between(-self._season, 0),
            "series_indices": torch.from_numpy(series),
        }


class MirroredWindows:
    """Each of `windows` twice: as it is, and upside down about its series' mean. So they teach no drift."""

    def __init__(self, windows: Windows, means: list[float]) -> None:
        self._windows, self._means = windows, torch.tensor(means, dtype=torch.float32)

    def __len__(self) -> int:
        return 2 * len(self._windows)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return {name: rows[0] for name, rows in self.__getitems__([index]).items()}

    def __getitems__(self, indices: list[int]) -> dict[str, Tensor]:
        batch = self._windows.__getitems__([index // 2 for index in indices])
        is_upright, means = torch.tensor(indices)[:, None, None] % 2 == 0, self._means[batch["series_indices"]][:, None]
        names = batch.keys() - {"series_indices"}
        return batch | {name: batch[name].where(is_upright, 2 * means - batch[name]) for name in names}


@dataclasses.dataclass(kw_only=True)
class ForecastTask(Task):
    """Trains a forecaster, and scores it beside repeating the last value and repeating the last season."""

    series: Series
    season: int  # in steps

    outputs = ("forecast.csv", "forecast.png")
    enlarging = "Give it more with --split_steps"

    def scored(self, split: str) -> tuple[int, str]:
        return len(self.splits[split].nows) + self.model.config.prediction_length - 1, "rows"

    def loss(self, model: Any, batch: Batch) -> Tensor:
        return model(**{name: batch[name] for name in ("past_values", "future_values", "series_indices")}).loss

    def measure(self, model: Any, batch: Batch) -> list[float]:
        """Sums the squared and the absolute errors of the model and of both baselines, and counts the values.

        Errors are in units of each series' deviation, as the literature has them.
        """
        past, future, config = batch["past_values"], batch["future_values"], self.model.config
        series = batch["series_indices"]
        mean, deviation = (past.new_tensor(unit)[series][:, None] for unit in (config.series_mean, config.series_std))
        latest = past.isfinite().cumsum(1).argmax(1, keepdim=True)
        last_value = torch.where(past.isfinite().any(1, True), past.gather(1, latest), mean)
        season = batch["last_season"][:, torch.arange(future.shape[1]) % self.season]
        sums, predicted = [], model(past_values=past, series_indices=series).prediction_outputs
        for forecast in (predicted, last_value, season.where(season.isfinite(), last_value)):
            errors = ((forecast - future) / deviation)[future.isfinite()].cpu().numpy()
            sums += [numpy.square(errors, dtype=float).sum(), abs(errors).sum(dtype=float)]
        return [*sums, len(errors)]

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        *sums, count = numpy.sum(measures, 0).tolist()
        names = ("mse", "mae", "last_value_mse", "last_value_mae", "last_season_mse", "last_season_mae")
        return {"loss": sums[0] / count} | {name: total / count for name, total in zip(names, sums, strict=True)}

    @torch.no_grad()
    def forecast(self) -> ndarray:
        """Forecasts the `(steps, series)` that follow the file's end."""
        past = torch.from_numpy(self.series.values[-self.model.config.context_length :].astype(numpy.float32))
        return self.model.eval()(past[None].to(self.model.device)).prediction_outputs[0].cpu().numpy()

    def write_outputs(self, folder: Path) -> None:
        write_csv(forecast_rows(self.series, forecast := self.forecast()), folder / self.outputs[0])
        plot_forecast(self.series, forecast, folder / self.outputs[1])
