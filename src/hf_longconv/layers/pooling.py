"""Pools each row of a batch over its real tokens."""

import torch
from torch import Tensor

from flashbutterfly.cpu.chain import can_take
from flashbutterfly.cpu.reductions import fused_mean_and_max


def pool(hidden: Tensor, real: Tensor | None, pooling: str) -> Tensor:
    """Pools `(batch, length, features)` as a config's `pooling` says. A row that is all padding gives zeros."""
    if pooling == "last":
        if real is None:
            return hidden[:, -1]
        so_far = real.long().cumsum(1)
        real = real & (so_far == so_far[:, -1:])
    parts = {"max": [max_of_real], "mean_max": [mean_of_real, max_of_real]}.get(pooling, [mean_of_real])
    # Not in a checkpoint's code.
    if can_take(hidden):
        real = hidden.new_ones(hidden.shape[:2], dtype=torch.bool) if real is None else real
        mean, largest = fused_mean_and_max(mean_and_max, hidden, real)
        return torch.cat([mean if part is mean_of_real else largest for part in parts], 1)
    return torch.cat([part(hidden, real) for part in parts], 1)


def mean_of_real(hidden: Tensor, real: Tensor | None) -> Tensor:
    if real is None:
        return hidden.mean(1)
    total = hidden.masked_fill(~real[..., None], 0).sum(1, dtype=torch.promote_types(hidden.dtype, torch.float32))
    return (total / real.sum(1, keepdim=True).clamp(min=1)).to(hidden.dtype)


def max_of_real(hidden: Tensor, real: Tensor | None) -> Tensor:
    if real is None:
        return hidden.max(1).values
    return hidden.masked_fill(~real[..., None], -torch.inf).max(1).values.masked_fill(real.sum(1, keepdim=True) == 0, 0)


def mean_and_max(hidden: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean and the maximum over each row's real tokens."""
    return mean_of_real(hidden, real), max_of_real(hidden, real)
