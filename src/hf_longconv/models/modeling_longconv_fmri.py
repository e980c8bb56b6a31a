"""The paper's two models of fMRI: one predicts the next time point, and one decodes a mental state."""

import dataclasses
import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import BaseModelOutputWithPast, SequenceClassifierOutput
from transformers.utils import ModelOutput, can_return_tuple

from .compat_longconv import strict
from .configuration_longconv import LongConvConfig
from .inputs_longconv import check_source, is_recorded, on_host, send
from .layers_longconv import classification_loss
from .modeling_longconv import LongConvModel, LongConvPreTrainedModel
from .precision_longconv import without_autocast


@strict
class LongConvFMRIConfig(LongConvConfig):
    """The configuration of a model of fMRI runs.

    It has `LongConvConfig`'s fields, and four more. The defaults are the paper's upstream model.

    Args:
        input_size: The number of brain networks.
        network_names: The networks' names, in the order of the inputs, if the training data named them.
        max_position_embeddings: The most time points in a row.
        interval_resolution: A step in seconds. Sampling intervals that round to one multiple of it share an embedding.
        max_sampling_interval: The longest time between two time points that the model takes, in seconds.
    """

    model_type = "longconv_fmri"
    code_module = "modeling_longconv_fmri"
    auto_classes = {
        "AutoConfig": "LongConvFMRIConfig",
        "AutoModel": "LongConvFMRIModel",
        "AutoModelForPreTraining": "LongConvFMRIForPreTraining",
        "AutoModelForSequenceClassification": "LongConvFMRIForClassification",
    }
    fixed_fields = {
        "bidirectional": False,
        "butterfly_block_size": None,
        "classifier_bias": True,
        "norm_type": "layer",
        "pair_head": False,
        "pooling": "last",
    }

    network_names: list[str] | None = None
    max_position_embeddings: int = 100
    interval_resolution: float | int = 0.1
    max_sampling_interval: float | int = 10.0

    input_size: int | None = 1024
    num_hidden_layers: int = 4
    pooling: str = "last"
    kernel_length: int = 100
    kernel_dropout: float | int = 0.2
    squash: float | int = 5e-4
    tie_word_embeddings: bool = False

    def __post_init__(self, **kwargs: object) -> None:
        self.attention_layers = self.attention_layers or []
        super().__post_init__(**kwargs)

    def validate_fmri(self) -> None:
        """Checks that the fields of an fMRI model are in range."""
        for name in ("input_size", "max_position_embeddings", "interval_resolution", "max_sampling_interval"):
            self.require(name, 0 < (getattr(self, name) or 0) < math.inf, "finite and above 0")


class LongConvFMRIPreTrainedModel(LongConvPreTrainedModel):
    """The base of the models of fMRI.

    Forward arguments:
        input_values: `(batch, time, networks)`, standardised within each run.
        sampling_interval: The seconds between two time points: one number, or `(batch,)`.
    """

    config: LongConvFMRIConfig
    accepts_loss_kwargs = False  # both losses are means over rows, which `Trainer` must divide when it accumulates

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        values = torch.zeros(1, 1, cast(int, self.config.input_size))
        return {"input_values": values, "sampling_interval": torch.tensor([self.config.max_sampling_interval])}


class LongConvFMRIModel(LongConvFMRIPreTrainedModel, LongConvModel):
    """The body of a model of fMRI.

    Its blocks read a linear map of the networks' activity, plus embeddings of the position and the sampling interval.
    """

    config: LongConvFMRIConfig

    def __init__(self, config: LongConvFMRIConfig) -> None:
        super().__init__(config)
        self.embed_positions = nn.Embedding(config.max_position_embeddings, config.hidden_size)
        intervals = round(config.max_sampling_interval / config.interval_resolution) + 1
        self.embed_intervals = nn.Embedding(intervals, config.hidden_size)
        self.post_init()

    def forward(
        self,
        input_values: Tensor,
        sampling_interval: Tensor | float,
        attention_mask: Tensor | None = None,
        appended: Tensor | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        """Returns the `last_hidden_state` of each time point.

        Args:
            appended: An embedding to put after each row's last time point. Its output is the final hidden state.
        """
        check_source(self.config, None, input_values, None)
        batch, length, _ = input_values.shape
        if length > (most := self.config.max_position_embeddings):
            raise ValueError(f"`input_values` has {length} time points, and `max_position_embeddings` is {most}")
        real = input_values.new_ones(batch, length, dtype=torch.bool) if attention_mask is None else attention_mask != 0
        if real.shape != (batch, length):
            raise ValueError(f"`attention_mask` must have shape {(batch, length)}, got {tuple(real.shape)}")
        embeds = self.embed_values(input_values.masked_fill(~real[..., None], 0).to(self.dtype))
        embeds = embeds + self.embed_positions((real.long().cumsum(1) - 1).clamp(min=0))
        embeds = embeds + self.embed_intervals(self._interval_ids(sampling_interval, input_values))
        if appended is not None:
            embeds = torch.cat([embeds, appended.expand(batch, 1, -1)], 1)
            if attention_mask is not None:
                attention_mask = send(functional.pad(on_host(attention_mask) != 0, (0, 1), value=True), embeds.device)
        if kwargs.pop("use_cache", None) or any(x in kwargs for x in ("cache", "past_key_values", "position_ids")):
            raise ValueError("this model reads whole rows, and has no `cache` or `position_ids`")
        return super().forward(inputs_embeds=embeds, attention_mask=attention_mask, use_cache=False, **kwargs)

    def _interval_ids(self, sampling_interval: Tensor | float, input_values: Tensor) -> Tensor:
        seconds = on_host(torch.as_tensor(sampling_interval)).float().reshape(-1, 1)
        if not is_recorded():
            longest = self.config.max_sampling_interval
            if len(seconds) not in (1, len(input_values)) or not ((seconds > 0) & (seconds <= longest)).all():
                raise ValueError(
                    f"`sampling_interval` must be seconds above 0 and up to {longest}, one for all rows or for each; "
                    f"got {seconds.flatten()[:4].tolist()}"
                )
        ids = (seconds / self.config.interval_resolution).round().long()
        return send(ids, input_values.device).expand(input_values.shape[0], 1)


@dataclasses.dataclass
class NextTimePointOutput(ModelOutput):
    """The output of `LongConvFMRIForPreTraining`."""

    loss: Tensor | None = None
    prediction_outputs: Tensor | None = None  # at each time point, the prediction of the next one
    hidden_states: tuple[Tensor, ...] | None = None


class LongConvFMRIForPreTraining(LongConvFMRIPreTrainedModel):
    """Predicts the next time point of an fMRI run. Its loss is the mean absolute error."""

    def __init__(self, config: LongConvFMRIConfig) -> None:
        super().__init__(config)
        self.model = LongConvFMRIModel(config)
        self.predictor = nn.Linear(config.hidden_size, cast(int, config.input_size))
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor,
        sampling_interval: Tensor | float,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> NextTimePointOutput:
        """Returns `prediction_outputs`, shaped like `input_values`, and any `loss`.

        Args:
            labels: Usually `input_values`: the model shifts them. A prediction from or of padding is not in the loss.
        """
        body = self.model(input_values, sampling_interval, attention_mask, **kwargs)
        predictions, loss = self.predictor(body.last_hidden_state), None
        if labels is not None:
            if labels.shape != predictions.shape:
                raise ValueError(f"`labels` must have shape {tuple(predictions.shape)}, got {tuple(labels.shape)}")
            real = torch.ones_like(labels[..., 0]) if attention_mask is None else attention_mask
            counted = (real[:, :-1] != 0) & (real[:, 1:] != 0)
            errors = (predictions[:, :-1].float() - labels[:, 1:]).masked_fill(~counted[..., None], 0).abs().mean(2)
            loss = (errors.sum(1) / counted.sum(1).clamp(min=1)).mean()
        return NextTimePointOutput(loss, predictions, body.hidden_states)


class LongConvFMRIForClassification(LongConvFMRIPreTrainedModel):
    """Classifies an fMRI run, for example by mental state.

    It appends a learned vector to each row, and takes that vector's output through a tanh layer to the classes.
    """

    _keys_to_ignore_on_load_unexpected = ["^predictor"]

    def __init__(self, config: LongConvFMRIConfig) -> None:
        super().__init__(config)
        self.model = LongConvFMRIModel(config)
        self.query = nn.Embedding(1, config.hidden_size)
        self.pooler = nn.Linear(config.hidden_size, config.hidden_size)
        self.classifier = nn.Linear(config.hidden_size, cast(int, config.num_labels))
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_values: Tensor,
        sampling_interval: Tensor | float,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> SequenceClassifierOutput:
        """Returns `logits` of shape `(batch, num_labels)`, and any `loss`.

        Args:
            labels: `(batch,)` indices of classes, or `(batch, num_labels)` for several labels or for regression.
        """
        query = self.query(input_values.new_zeros(input_values.shape[0], 1, dtype=torch.long))
        body = self.model(input_values, sampling_interval, attention_mask, query, **kwargs)
        logits = without_autocast(self.classifier, self.pooler(body.last_hidden_state[:, -1]).tanh(), self.dtype)
        loss = None if labels is None else classification_loss(self.config, logits, labels)
        return SequenceClassifierOutput(loss, logits, body.hidden_states, body.attentions)
