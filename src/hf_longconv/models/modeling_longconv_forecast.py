"""The model that forecasts time series."""

import dataclasses
import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.utils import ModelOutput, can_return_tuple

from .compat_longconv import strict
from .configuration_longconv import LongConvConfig
from .inputs_longconv import send
from .modeling_longconv import LongConvModel, LongConvPreTrainedModel
from .precision_longconv import without_autocast

_LEAST_VARIANCE = 1e-5  # added to a window's variance, in units of its series' variance


@strict
class LongConvForecastConfig(LongConvConfig):
    """The configuration of a forecaster of time series.

    It has `LongConvConfig`'s fields, and those of a forecast. The default sizes are the paper's for ETTh1.

    Args:
        prediction_length: Steps that are forecast.
        context_length: Steps of the past that the scripts give the model. By default as many as are forecast.
        kernel_length: Taps of each kernel. By default both lengths together.
        scaling: What each window is measured against: its `"last"` observed value, its `"mean"`, or its mean and
            its deviation, `"std"`. None is the paper's form, which leaves windows as they are.
        linear_path: Whether to add a linear forecast to the network's. It has a kernel of `kernel_length` taps for
            each step ahead, which `train` starts at its ridge solution.
        series_mean: The mean of each series in the training data. With `series_std`, it converts the user's units to
            the model's and back.
        series_std: The standard deviation of each series in the training data.
        series_names: The names of the series, in the order of `series_mean` and `series_std`.
        time_step: The time between two steps of the training data, such as `"1 hour"`, if it is known.
    """

    model_type = "longconv_forecast"
    keys_to_ignore_at_inference = ["loc", "scale"]
    code_module = "modeling_longconv_forecast"
    auto_classes = {
        "AutoConfig": "LongConvForecastConfig",
        "AutoModel": "LongConvForForecasting",
        "AutoModelForTimeSeriesPrediction": "LongConvForForecasting",
    }
    fixed_fields = {"input_size": 2, "pair_head": False, "pooling": "mean", "classifier_bias": True}

    prediction_length: int = 24
    context_length: int | None = None
    scaling: str | None = "std"
    linear_path: bool = False
    series_mean: list[float | int] | None = None
    series_std: list[float | int] | None = None
    series_names: list[str] | None = None
    time_step: str | None = None

    block_type: str = "s4"
    hidden_size: int = 128
    num_hidden_layers: int = 3
    input_size: int | None = 2  # a value, and whether it was observed
    kernel_length: int | None = None  # type: ignore[assignment]
    tie_word_embeddings: bool = False

    def __post_init__(self, **kwargs: object) -> None:
        if self.context_length is None:
            self.context_length = self.prediction_length
        if self.kernel_length is None:
            self.kernel_length = max(1, self.context_length + self.prediction_length)
        super().__post_init__(**kwargs)

    def validate_forecast(self) -> None:
        """Checks the lengths, the `scaling` and the statistics of the series."""
        for name in ("prediction_length", "context_length"):
            self.require(name, (getattr(self, name) or 0) >= 1, "at least 1")
        self.require("scaling", self.scaling in ("last", "mean", "std", None), "'last', 'mean', 'std' or None")
        means, deviations = self.series_mean or [], self.series_std or []
        self.require("series_mean", all(map(math.isfinite, means)), "finite")
        fits = len(deviations) == len(means) and all(0 < value < math.inf for value in deviations)
        self.require("series_std", fits, "a number above 0 for each of `series_mean`")


@dataclasses.dataclass
class ForecastOutput(ModelOutput):
    """The output of `LongConvForForecasting`, with the fields of PatchTST's.

    The forecast, `prediction_outputs`, is `loc + scale * the model's output`, in the units of `past_values`.
    """

    loss: Tensor | None = None
    prediction_outputs: Tensor | None = None
    loc: Tensor | None = None
    scale: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class LongConvForForecasting(LongConvPreTrainedModel):
    """Forecasts the next `config.prediction_length` steps of each series.

    It appends the future as steps that were not observed, and fills them in. All series share the weights, and each is
    forecast from its own past alone. With `config.linear_path`, the future holds a linear forecast in place of zeros,
    and the network corrects it.
    """

    config: LongConvForecastConfig
    main_input_name = "past_values"
    accepts_loss_kwargs = False  # the loss is a mean over rows, which `Trainer` must divide when it accumulates

    def __init__(self, config: LongConvForecastConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        self.head = nn.Linear(config.hidden_size, 1)
        cast(Any, self.head).starts_at_zero = True  # so a fresh model forecasts `loc`
        self.linear_path = None
        if config.linear_path:
            self.linear_path = nn.Linear(cast(int, config.kernel_length), config.prediction_length, bias=False)
            cast(Any, self.linear_path).starts_at_zero = True
        self.post_init()

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        return {"past_values": torch.zeros(1, self.config.context_length or 1, len(self.config.series_mean or [0]))}

    @can_return_tuple
    def forward(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        future_values: Tensor | None = None,
        future_observed_mask: Tensor | None = None,
        return_loss: bool = True,
        series_indices: Tensor | None = None,
        **kwargs: Any,
    ) -> ForecastOutput:
        """Returns the forecast as `prediction_outputs`, its `loc` and `scale`, and any `loss`.

        Args:
            past_values: `(batch, steps, series)`. NaN is a missing value.
            past_observed_mask: Shaped like `past_values`, with 0 for a missing value.
            future_values: `(batch, prediction_length, series)`, the targets. The loss is the mean squared error, in
                units of `config.series_std`.
            future_observed_mask: Shaped like `future_values`, with 0 for a target to leave out of the loss.
            return_loss: Whether to compute the loss. It also tells `Trainer` that there is one, though no argument is
                called `labels`.
            series_indices: `(batch, series)`, the index of each series in `config.series_mean`, if a row holds only
                some of them.
        """
        horizon = self.config.prediction_length
        known = len(self.config.series_mean or ()) if series_indices is None else series_indices.shape[-1]
        if past_values.ndim != 3 or not past_values.shape[1] or (known and past_values.shape[2] != known):
            expected = f"(batch, steps >= 1, {known or 'series'})"
            raise ValueError(f"`past_values` must have shape {expected}, got {tuple(past_values.shape)}")
        batch, _, series = past_values.shape
        standardised, observed, loc, scale, unit = self._standardise(past_values, past_observed_mask, series_indices)
        past, seen = standardised.mT.flatten(0, 1), observed.mT.flatten(0, 1)  # (batch * series, steps)
        linear = self._linear_forecast(past)
        inputs = torch.stack([torch.cat([past, linear], 1), functional.pad(seen, (0, horizon))], 2)
        body = self.model.encode(None, None, None, input_values=inputs, **kwargs)
        correction = self.head(body.last_hidden_state[:, -horizon:])[..., 0]
        forecast = loc + scale * (linear + correction).view(batch, series, horizon).mT
        loss = None
        if future_values is not None and return_loss:
            targets, counted = _observed("future", future_values, future_observed_mask, forecast.shape)
            squares = ((forecast - targets) / unit * counted).square()
            loss = (squares.sum((1, 2)) / counted.sum((1, 2)).clamp(min=1)).mean()
        return ForecastOutput(loss, forecast, loc, scale, body.hidden_states)

    def _standardise(
        self, past_values: Tensor, mask: Tensor | None, series_indices: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Returns the past in the model's units, its mask, its `loc` and `scale`, and its series' deviations."""
        values, observed = _observed("past", past_values, mask, past_values.shape)
        statistics = self.config.series_mean or [0], self.config.series_std or [1]
        mean, unit = (send(torch.tensor(x, dtype=values.dtype), values.device) for x in statistics)
        if series_indices is not None and self.config.series_mean:
            mean, unit = mean[series_indices][:, None], unit[series_indices][:, None]
        loc, scale = self._loc_and_scale(values, observed, mean, unit)
        return (values - loc) * observed / _or_one(scale), observed, loc, scale, unit

    def _linear_forecast(self, past: Tensor) -> Tensor:
        """Convolves `(rows, steps)` with the kernel of each step ahead. Without a linear path, it returns zeros.

        Only the convolutions' last outputs are needed, and those are one matrix product. The weights are the taps times
        their number: Adam moves each weight by about its rate, which would soon undo the fit of a long kernel.
        """
        if self.linear_path is None:
            return past.new_zeros(past.shape[0], self.config.prediction_length)
        taps = cast(int, self.config.kernel_length)
        recent = functional.pad(past, (taps, 0))[:, -taps:] / taps
        return without_autocast(self.linear_path, recent, self.dtype).to(past.dtype)

    def _loc_and_scale(self, values: Tensor, observed: Tensor, mean: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each window's centre and scale, `(batch, 1, series)`. An empty window gets its series' statistics."""
        scaling, counts = self.config.scaling, observed.sum(1, keepdim=True)
        loc, scale = mean.expand_as(counts), unit.expand_as(counts)
        if scaling is None:
            return loc, scale
        weights = observed * (observed.cumsum(1) == counts) if scaling == "last" else observed / counts.clamp(min=1)
        loc = torch.where(counts > 0, (weights * values).sum(1, keepdim=True), loc)
        if scaling != "std":
            return loc, scale
        # With no `series_std`, any fixed number would tie the model to some units. A flat window then stays flat.
        deviations = (values - loc) * observed
        unit = unit if self.config.series_std else deviations.abs().amax(1, keepdim=True)
        variance = (weights * (deviations / _or_one(unit)).square()).sum(1, keepdim=True)
        return loc, unit * (variance + _LEAST_VARIANCE if self.config.series_std else _or_one(variance)).sqrt()


def _or_one(divisor: Tensor) -> Tensor:
    return divisor.masked_fill(divisor == 0, 1)


def _observed(name: str, values: Tensor, mask: Tensor | None, shape: Any) -> tuple[Tensor, Tensor]:
    """Returns the values, with zeros where they are missing, and a mask that is 1 where they are not.

    Both are at least float32, which values in the user's units need.
    """
    for argument, tensor in ((f"{name}_values", values), (f"{name}_observed_mask", mask)):
        if tensor is not None and tensor.shape != shape:
            raise ValueError(f"`{argument}` must have shape {tuple(shape)}, got {tuple(tensor.shape)}")
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    observed = ~values.isnan() if mask is None else ~values.isnan() & mask.bool()
    return values.masked_fill(~observed, 0), observed.to(values.dtype)
