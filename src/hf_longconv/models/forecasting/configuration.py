"""The configuration of a long-convolution forecaster."""

import math

from huggingface_hub.dataclasses import strict

from hf_longconv.models.longconv.configuration import LongConvConfig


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
    # Not in a checkpoint's code.
    set_from_data = (*LongConvConfig.set_from_data, "series_mean", "series_std", "series_names", "time_step")
    auto_classes = {
        "AutoConfig": "LongConvForecastConfig",
        "AutoModel": "LongConvForForecasting",
        "AutoModelForTimeSeriesPrediction": "LongConvForForecasting",
    }
    # Not in a checkpoint's code.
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
            self._require(name, (getattr(self, name) or 0) >= 1, "at least 1")
        self._require("scaling", self.scaling in ("last", "mean", "std", None), "'last', 'mean', 'std' or None")
        means, deviations = self.series_mean or [], self.series_std or []
        self._require("series_mean", all(map(math.isfinite, means)), "finite")
        fits = len(deviations) == len(means) and all(0 < value < math.inf for value in deviations)
        self._require("series_std", fits, "a number above 0 for each of `series_mean`")
