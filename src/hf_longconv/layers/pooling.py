"""Pools each row of a batch over its real tokens."""

import torch
from torch import Tensor

from flashbutterfly.cpu.reductions import fused_mean_and_max


def pool(hidden: Tensor, real: Tensor | None, pooling: str) -> Tensor:
    """Pools `(batch, length, features)` as a config's `pooling` says. A row that is all padding gives zeros."""
    if pooling == "last" and real is None:
        return hidden[:, -1]
    real = torch.ones_like(hidden[..., 0], dtype=torch.bool) if real is None else real
    if pooling == "last":
        so_far = real.long().cumsum(1)
        real = real & (so_far == so_far[:, -1:])
    mean, largest = fused_mean_and_max(mean_and_max, hidden, real)
    return torch.cat([mean, largest], 1) if pooling == "mean_max" else largest if pooling == "max" else mean


def mean_and_max(hidden: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean and the maximum over each row's real tokens."""
    padding, counts = ~real[..., None], real.sum(1, keepdim=True)
    total = hidden.masked_fill(padding, 0).sum(1, dtype=torch.promote_types(hidden.dtype, torch.float32))
    largest = hidden.masked_fill(padding, -torch.inf).max(1).values
    return (total / counts.clamp(min=1)).to(hidden.dtype), largest.masked_fill(counts == 0, 0)
