"""Forecasts past the end of a file with a saved forecaster."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor

from hf_longconv.inference.outputs import OutputRow
from hf_longconv.inference.request import Request
from hf_longconv.tasks.forecasting.build import build
from hf_longconv.tasks.forecasting.options import Forecasting
from hf_longconv.tasks.forecasting.outputs import forecast_rows


def predict(request: Request) -> Iterator[OutputRow]:
    """A row for each step of the forecast."""
    model, source, file, options = request
    task = build(Forecasting(**vars(options) | {"train_file": str(file)}, model_name_or_path=source), {}, trains=False)
    if len(task.series.values) < (context := model.config.context_length or 0):
        warnings.warn(f"{file} is shorter than the {context} steps that the model learnt to read", stacklevel=1)
    task.model.to(model.device)
    return forecast_rows(task.series, task.forecast())


def embed(request: Request, pooling: str) -> Iterator[Tensor]:
    """Raises, since a forecaster has no examples to embed."""
    raise ValueError(f"{request.source} is a forecaster, whose rows are no examples; try `hf-longconv predict`")


def files_read(request: Request) -> Iterable[Path]:
    """Lists nothing: a forecaster reads only the file itself."""
    return ()
