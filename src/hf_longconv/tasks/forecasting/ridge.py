"""Starts a forecaster's linear path at its ridge solution."""

import numpy
import torch
from torch import Tensor

from hf_longconv.models.modeling_longconv_forecast import LongConvForForecasting
from hf_longconv.tasks.forecasting.task import Windows

_PENALTIES = (1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)  # beside a mean squared error in the series' deviations
_MOST_VALUES = 2**24  # in the windows of one split; more are sampled


@torch.no_grad()
def fit_linear_path(model: LongConvForForecasting, training: Windows, validation: Windows) -> None:
    """Sets the linear path to a ridge regression on `training`, with the penalty that does best on `validation`."""
    past, future = _regression_rows(model, training)
    # Each step ahead has its own count, as its targets may have gaps.
    covariances = past.T @ future.nan_to_num() / future.isfinite().sum(0).clamp(min=1)
    # One decomposition serves all penalties. That of R is small, however many rows or taps there are.
    _, sizes, directions = torch.linalg.svd(torch.linalg.qr(past, mode="r").R, full_matrices=False)
    variances, along_directions = sizes[:, None] ** 2 / len(past), directions @ covariances
    solutions = (directions.T @ (along_directions / (variances + penalty)) for penalty in _PENALTIES)
    past, future = _regression_rows(model, validation)
    taps = min(solutions, key=lambda taps: float((past @ taps - future).square().nansum()))
    assert model.linear_path is not None
    weight = model.linear_path.weight.zero_()
    weight[:, -len(taps) :] = taps.T * weight.shape[1]


def _regression_rows(model: LongConvForForecasting, windows: Windows) -> tuple[Tensor, Tensor]:
    """Returns `(rows, taps)` inputs and `(rows, horizon)` targets, with a row for each window and series.

    They are centred as the model centres them, and are in their series' deviations, as its loss is.
    """
    row_size = sum(windows[0][name].numel() for name in ("past_values", "future_values"))
    chosen = numpy.random.default_rng(0).choice(len(windows), min(len(windows), _MOST_VALUES // row_size + 1), False)
    batch = windows.__getitems__(chosen.tolist())
    past, _, loc, scale, unit = model._standardise(batch["past_values"], None, batch["series_indices"])
    past, future = (past * scale / unit).mT.flatten(0, 1), ((batch["future_values"] - loc) / unit).mT.flatten(0, 1)
    scored = future.isfinite().any(1)
    return past[scored, -(model.config.kernel_length or 0) :].double(), future[scored].double()
