"""Dropout on a sequence, and on a kernel."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_longconv.layers.recording import is_recorded

_MANY_TAPS = 2**18
_LEVELS = 2**16


def drop_taps(kernel: Tensor, rate: float) -> Tensor:
    """Applies dropout to a kernel.

    On a CPU, torch's random draws for a large kernel cost as much as its convolution. So each 64-bit draw is split into
    16 bits for each of four taps.
    """
    if is_recorded() or not (rate and kernel.is_cpu and kernel.numel() >= _MANY_TAPS):
        return functional.dropout(kernel, rate)
    dropped = min(round(rate * _LEVELS), _LEVELS - 1)
    draws = kernel.new_empty((kernel.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
    kept = draws.view(torch.int16)[: kernel.numel()].view(kernel.shape) >= dropped - _LEVELS // 2
    return kernel * kept.to(kernel.dtype).mul_(_LEVELS / (_LEVELS - dropped))


class SequenceDropout(nn.Dropout):
    """Dropout on `(batch, length, features)`. If `tied`, a feature is dropped at all positions of a row at once."""

    def __init__(self, p: float, tied: bool) -> None:
        super().__init__(p)
        self.tied = tied

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and self.p):
            return x
        if self.tied:
            return x * functional.dropout(x.new_ones(x.shape[0], 1, x.shape[2]), self.p)
        return super().forward(x)
