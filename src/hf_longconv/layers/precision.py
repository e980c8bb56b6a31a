"""Follows autocast where torch does not, and keeps it away from numbers in the user's units."""

import torch
from torch import Tensor, nn


def autocast_dtype(x: Tensor) -> torch.dtype:
    """Returns the dtype in which a matrix product would take `x`."""
    is_cast = not x.is_meta and torch.is_autocast_enabled(x.device.type) and x.dtype != torch.float64
    return torch.get_autocast_dtype(x.device.type) if is_cast else x.dtype


def without_autocast(layer: nn.Module, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Applies `layer` in `dtype`, that of its weights. In bfloat16, values near 2,000 would come in steps of 8."""
    if x.is_meta:
        return layer(x.to(dtype))
    with torch.autocast(x.device.type, enabled=False):
        return layer(x.to(dtype))
