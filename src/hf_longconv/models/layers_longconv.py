"""The layers that only some models have: BatchNorm, embeddings of pairs, pooling, and the heads' losses."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .inputs_longconv import is_recomputing, send, slots_when_first

_PRIMES = 1_000_003, 7_919
_USUAL_LENGTH = 256  # a sublinear sum of so many distinct tokens is their mean


class MaskedBatchNorm(nn.BatchNorm1d):
    """BatchNorm of `(batch, length, features)`, whose statistics count only the tokens marked `real`."""

    def forward(self: Any, x: Tensor, real: Tensor | None = None) -> Tensor:
        if real is None or not self.training:
            return super().forward(x.flatten(0, 1)).view(x.shape)
        normed, mean, variance = standardize_real(x, real, self.weight, self.bias, self.eps)
        with torch.no_grad():
            count = real.sum().to(mean.dtype)
            batches = self.num_batches_tracked.add_(count > 1)  # one token has no variance
            rate = (1 / batches.clamp(min=1) if self.momentum is None else self.momentum) * (count > 1)
            self.running_mean.add_(rate * (mean - self.running_mean))
            self.running_var.add_(rate * (variance * count / (count - 1).clamp(min=1) - self.running_var))
        return normed


def standardize_real(x: Tensor, real: Tensor, weight: Tensor, bias: Tensor, eps: float) -> tuple[Tensor, ...]:
    """Normalises `x` by the mean and variance of the `real` tokens. Returns those two as well."""
    # Weighted sums, because picking the real tokens would give a compiled graph a shape that depends on the data.
    with torch.autocast(x.device.type, enabled=False):
        tokens = x.flatten(0, 1).to(torch.promote_types(x.dtype, torch.float32))
        weights = real.flatten() / real.sum().to(tokens.dtype).clamp(min=1)
        mean = weights @ tokens
        centred = tokens - mean
        variance = weights @ centred.square()
        normed = torch.addcmul(bias, centred, weight * (variance + eps).rsqrt())
    return normed.view(x.shape).to(x.dtype), mean, variance


def make_norm(config: Any) -> nn.Module:
    """Builds the norm that `config.norm_type` names."""
    kind = {"layer": nn.LayerNorm, "rms": nn.RMSNorm, "batch": MaskedBatchNorm}[config.norm_type]
    return kind(config.hidden_size, config.layer_norm_eps)


def normalize(config: Any, norm: nn.Module, x: Tensor, real: Tensor | None) -> Tensor:
    """Applies `norm`. BatchNorm, synchronised or not, leaves out padding, and learns nothing from a recomputed pass."""
    if config.norm_type != "batch":
        return norm(x)
    call: Any = norm
    if is_recomputing():
        spare = {name: buffer.clone() for name, buffer in norm.named_buffers()}
        call = lambda *inputs: torch.func.functional_call(norm, spare, inputs)  # noqa: E731
    if not any(isinstance(part, nn.SyncBatchNorm) for part in norm.modules()):  # an adapter may wrap it
        return call(x, real)
    if real is None or not norm.training:
        return call(x.flatten(0, 1)).view(x.shape)
    return x.index_put((real,), call(x[real]).to(x.dtype))


class BigramEmbedding(nn.Embedding):
    """Embeds each token, and adds a vector for the pair that it forms with the token before, as fastText does.

    The pair's vector goes to the second half of the features, so the first half still identifies the token.
    """

    def __init__(self, tokens: int, width: int, buckets: int) -> None:
        super().__init__(tokens, width)
        self.bigram_weight = nn.Parameter(torch.zeros(buckets, width // 2))

    def forward(self, input: Tensor) -> Tensor:
        ids, (buckets, half) = input.long(), self.bigram_weight.shape
        pairs = _PRIMES[0] * functional.pad(ids + 1, (1, 0))[..., :-1] + _PRIMES[1] * ids
        added = functional.embedding(pairs % buckets, self.bigram_weight)
        return super().forward(input) + functional.pad(added, (self.embedding_dim - half, 0))


def embed_padded(embed: nn.Module, input_ids: Tensor, real: Tensor) -> Tensor:
    """Embeds a padded batch so that each real token is paired with the real one before it."""
    slots = slots_when_first(real)
    embedded = embed(torch.zeros_like(input_ids).scatter(1, slots, input_ids))
    return embedded.gather(1, slots[..., None].expand_as(embedded))


def pool(hidden: Tensor, real: Tensor | None, pooling: str) -> Tensor:
    """Pools `(batch, length, features)` as a config's `pooling` says. A row that is all padding gives zeros."""
    if pooling == "mean_max":
        return torch.cat([pool(hidden, real, "mean"), pool(hidden, real, "max")], 1)
    if real is None:
        return hidden[:, -1] if pooling == "last" else hidden.mean(1) if pooling == "mean" else hidden.max(1).values
    counts = real.sum(1, keepdim=True)
    if pooling == "max":
        return hidden.masked_fill(~real[..., None], -torch.inf).max(1).values.masked_fill(counts == 0, 0)
    counted = real & (real.long().cumsum(1) == counts) if pooling == "last" else real
    total = hidden.masked_fill(~counted[..., None], 0).sum(1, dtype=torch.promote_types(hidden.dtype, torch.float32))
    return (total / counted.sum(1, keepdim=True).clamp(min=1)).to(hidden.dtype)


def sublinear_sum(config: Any, tokens: Any, hidden: Tensor, real: Tensor | None) -> Tensor:
    """Pools as TF-IDF does: repeats add little, and all texts' weights have one norm. `tokens` may be embedded."""
    bound, dtype = config.vocab_size, torch.promote_types(hidden.dtype, torch.float32)
    if tokens.is_floating_point():  # number the distinct ones
        own_part = tokens[..., : -(config.hidden_size // 2) or None] if config.bigram_buckets else tokens
        distinct, numbers = own_part.detach().flatten(0, 1).unique(dim=0, return_inverse=True)
        tokens, bound = numbers.view(tokens.shape[:2]), len(distinct)
    tokens = tokens.to(hidden.device, torch.long)
    counted = torch.ones_like(tokens, dtype=dtype) if real is None else real.to(dtype)
    repeats = counted.new_zeros(tokens.shape[0], bound).scatter_add(1, tokens, counted).gather(1, tokens)
    weights = counted * (_USUAL_LENGTH * repeats * counted.sum(1, keepdim=True)).clamp(min=1).rsqrt()
    return (hidden.masked_fill(counted[..., None] == 0, 0) * weights[..., None]).sum(1).to(hidden.dtype)


def classification_loss(config: Any, logits: Tensor, labels: Tensor) -> Tensor:
    """Computes the loss of `config.problem_type`. If unset, the first labels set it, as in BERT: pipelines read it."""
    logits, labels = logits.to(torch.promote_types(logits.dtype, torch.float32)), labels.to(logits.device)
    if config.problem_type is None:
        kind = "single" if labels.dtype in (torch.long, torch.int) else "multi"
        config.problem_type = "regression" if config.num_labels == 1 else f"{kind}_label_classification"
    if config.problem_type == "single_label_classification":
        if logits.shape[1] == 1:
            raise ValueError("with one label, `problem_type` must be 'regression'; a saved classifier keeps its own")
        return functional.cross_entropy(logits, labels.view(-1).long())
    if labels.numel() != logits.numel():  # the loss would broadcast them
        raise ValueError(f"`labels` must have shape {tuple(logits.shape)}, got {tuple(labels.shape)}")
    loss = functional.mse_loss if config.problem_type == "regression" else functional.binary_cross_entropy_with_logits
    return loss(logits, labels.to(logits.dtype).view(logits.shape))


def in_target_units(config: Any, outputs: Tensor) -> Tensor:
    """Multiplies a regressor's outputs by `config.target_scale`, and adds `config.target_mean`."""
    if (units := (config.target_scale, config.target_mean)) == (1, 0):
        return outputs
    dtype = torch.promote_types(outputs.dtype, torch.float32)
    scale, mean = (send(torch.tensor(x, dtype=dtype), outputs.device) for x in units)
    return outputs.to(dtype) * scale + mean


def regression_loss(config: Any, logits: Tensor, labels: Tensor, mask: Tensor | None) -> Tensor:
    """Computes the mean squared error, in units of `config.target_scale`, of the real tokens' labels but for NaN."""
    if config.problem_type != "regression" or labels.numel() != logits.numel():
        raise ValueError(f'numbers as `labels` need `problem_type="regression"`, and the shape {tuple(logits.shape)}')
    labels = labels.to(logits.device, torch.promote_types(logits.dtype, torch.float32)).reshape(logits.shape)
    known = ~labels.isnan() if mask is None else ~labels.isnan() & (mask[:, -labels.shape[1] :, None] != 0)
    errors = (logits - labels).where(known, 0) / send(torch.tensor(config.target_scale), logits.device)
    return errors.square().sum() / known.sum().clamp(min=1)
