"""Keeps the heads of images, forecasts and fMRI out of half precision."""

import torch
from torch import Tensor, nn


def without_autocast(layer: nn.Module, x: Tensor, dtype: torch.dtype) -> Tensor:
    """Applies `layer` in `dtype`, that of its weights. In bfloat16, values near 2,000 would come in steps of 8."""
    if x.is_meta:
        return layer(x.to(dtype))
    with torch.autocast(x.device.type, enabled=False):
        return layer(x.to(dtype))
