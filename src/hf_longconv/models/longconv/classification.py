"""Heads that label a whole sequence, or each token."""

import functools
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import SequenceClassifierOutput, TokenClassifierOutput

from hf_longconv.layers.pooling import pool
from hf_longconv.layers.transfers import on_host, send
from hf_longconv.models.hyenadna.checkpoint import HEAD_NAMES, WEIGHT_NAMES
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.modeling import LongConvModel, LongConvPreTrainedModel
from hf_longconv.transformers_internals import can_return_tuple

_USUAL_LENGTH = 256  # a sublinear sum of so many distinct tokens is their mean


def classification_loss(config: Any, logits: Tensor, labels: Tensor) -> Tensor:
    """Computes the loss of `config.problem_type`. If that is unset, the first labels set it, as in BERT."""
    logits, labels = logits.to(torch.promote_types(logits.dtype, torch.float32)), labels.to(logits.device)
    kind = "single_label_classification" if labels.dtype in (torch.long, torch.int) else "multi_label_classification"
    if config.problem_type is None:
        config.problem_type = "regression" if config.num_labels == 1 else kind
    kind = config.problem_type
    if kind == "single_label_classification":
        if config.num_labels == 1:
            raise ValueError("with one label, `problem_type` must be 'regression'; a saved classifier keeps its own")
        return functional.cross_entropy(logits.view(-1, config.num_labels), labels.view(-1).long())
    if labels.numel() != logits.numel():  # the loss would broadcast them
        raise ValueError(f"`labels` must have shape {tuple(logits.shape)}, got {tuple(labels.shape)}")
    loss = functional.mse_loss if kind == "regression" else functional.binary_cross_entropy_with_logits
    return loss(logits, labels.to(logits.dtype).view(logits.shape))


def _token_numbers(config: LongConvConfig, input_ids: Tensor | None, inputs_embeds: Any) -> tuple[Tensor, int]:
    """Returns a number for each token, the same for equal tokens, and an upper bound on the numbers."""
    if input_ids is not None:
        return input_ids.long(), config.vocab_size
    token_part = inputs_embeds[..., : -(config.hidden_size // 2) or None] if config.bigram_buckets else inputs_embeds
    distinct, numbers = token_part.detach().flatten(0, 1).unique(dim=0, return_inverse=True)
    return numbers.view(inputs_embeds.shape[:2]), len(distinct)


def _sublinear_sum(numbers: Tensor, bound: int, hidden: Tensor, real: Tensor | None) -> Tensor:
    """Pools as TF-IDF does: a repeated token adds little, and every text's weights have the same norm."""
    numbers, dtype = numbers.to(hidden.device), torch.promote_types(hidden.dtype, torch.float32)
    counted = torch.ones_like(numbers, dtype=dtype) if real is None else real.to(dtype)
    repeats = counted.new_zeros(numbers.shape[0], bound).scatter_add(1, numbers, counted).gather(1, numbers)
    weights = counted * (_USUAL_LENGTH * repeats * counted.sum(1, keepdim=True)).clamp(min=1).rsqrt()
    return (hidden.masked_fill(counted[..., None] == 0, 0) * weights[..., None]).sum(1).to(hidden.dtype)


class LongConvForSequenceClassification(LongConvPreTrainedModel):
    """Gives each row one label, several labels or numbers, by `config.problem_type` as in BERT."""

    accepts_loss_kwargs = False  # the loss is a mean over rows, which `Trainer` must divide when it accumulates
    # Not in a checkpoint's code.
    hyenadna_names = WEIGHT_NAMES | HEAD_NAMES

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        width = config.hidden_size * (2 if config.pooling == "mean_max" else 1)
        self.pair_proj = nn.Linear(4 * width, width) if config.pair_head else None
        self.classifier = nn.Linear(width, cast(int, config.num_labels), config.classifier_bias)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        token_type_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        input_values: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> SequenceClassifierOutput:
        """Returns `logits` of shape `(batch, num_labels)`, and any `loss`.

        Args:
            token_type_ids: For `config.pair_head`: 0 for the first text and 1 for the second, which are encoded apart.
            labels: `(batch,)` indices of classes, or `(batch, num_labels)` for several labels or for regression.
        """
        if kwargs.get("position_ids") is not None:
            raise ValueError("a row gets one label, so `position_ids` cannot pack documents into it; leave them out")
        if self.pair_proj is not None and token_type_ids is None:
            raise ValueError("`pair_head` needs `token_type_ids`: pass the tokenizer two texts, and ask it for them")
        if self.pair_proj is not None and token_type_ids is not None:
            texts = on_host(token_type_ids)  # positions that jump make the second text a document of its own
            kwargs["position_ids"] = torch.arange(texts.shape[1], device=texts.device) + texts.shape[1] * texts
        body = self.model.encode(input_ids, attention_mask, inputs_embeds, input_values=input_values, **kwargs)
        hidden = body.last_hidden_state
        real = None if attention_mask is None else attention_mask.to(hidden.device, torch.bool)
        config = self.config
        if real is None and input_ids is not None and config.block_type == "hyena" and config.pooling == "last":
            real = None if config.pad_token_id is None else input_ids != config.pad_token_id  # as HyenaDNA does
        pooled_by: Callable[[Tensor, Tensor | None], Tensor]
        if config.pools_sublinearly:
            pooled_by = functools.partial(_sublinear_sum, *_token_numbers(config, input_ids, inputs_embeds))
        else:
            pooled_by = functools.partial(pool, pooling=config.pooling)
        if self.pair_proj is None or token_type_ids is None:
            pooled = pooled_by(hidden, real)
        else:
            second = token_type_ids.to(hidden.device, torch.bool)
            a, b = (pooled_by(hidden, text if real is None else text & real) for text in (~second, second))
            pooled = functional.gelu(self.pair_proj(torch.cat([a, b, a - b, a * b], 1)))
        logits = self.classifier(pooled)
        # With one label and no `problem_type`, the first loss would set that to regression.
        regresses = config.problem_type == "regression" or (config.problem_type is None and config.num_labels == 1)
        if regresses and (config.target_mean, config.target_scale) != (0, 1):
            dtype, units = torch.promote_types(logits.dtype, torch.float32), (config.target_scale, config.target_mean)
            scale, mean = (send(torch.tensor(x, dtype=dtype), logits.device) for x in units)
            logits = logits.to(dtype) * scale + mean
        loss = None if labels is None else classification_loss(self.config, logits, labels)
        return SequenceClassifierOutput(loss, logits, body.hidden_states, body.attentions)


class LongConvForTokenClassification(LongConvPreTrainedModel):
    """Labels each token. Set `config.bidirectional` to let a label depend on later tokens."""

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        self.classifier = nn.Linear(config.hidden_size, cast(int, config.num_labels))
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        input_values: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> TokenClassifierOutput:
        """Returns `logits` of shape `(batch, length, num_labels)`, and any `loss`.

        Args:
            labels: `(batch, length)` indices of classes. -100 is left out of the loss.
        """
        # Not in a checkpoint's code.
        if labels is not None and (labels.is_floating_point() or self.config.num_labels == 1):
            raise ValueError("this head needs one of several classes for each token; it does no regression")
        inputs = {"input_values": input_values, "position_ids": position_ids}
        body = self.model.encode(input_ids, attention_mask, inputs_embeds, **inputs, **kwargs)
        logits = self.classifier(body.last_hidden_state)
        loss = None if labels is None else self.loss_function(logits, labels, self.config, **kwargs)
        return TokenClassifierOutput(loss, logits, body.hidden_states, body.attentions)
