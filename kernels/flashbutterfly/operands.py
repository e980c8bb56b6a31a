"""The operator's tensors, in the form that every backend takes them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Operands(NamedTuple):
    u: Tensor
    k: Tensor
    skip: Tensor | None
    k_future: Tensor | None
    in_gate: Tensor | None
    out_gate: Tensor | None


class Gradients(NamedTuple):
    """Tensors for a backend to fill, one for each operand. `None` where no gradient is wanted."""

    u: Tensor | None
    k: Tensor | None
    skip: Tensor | None
    k_future: Tensor | None
    in_gate: Tensor | None
    out_gate: Tensor | None

    @property
    def wants_kernel(self) -> bool:
        return any(grad is not None for grad in (self.k, self.skip, self.k_future))


def is_channels_last(tensor: Tensor) -> bool:
    return tensor.ndim == 3 and 0 < tensor.stride(1) < tensor.stride(2)


def empty_like(tensor: Tensor) -> Tensor:
    """A dense tensor of the same shape: channels-last if `tensor` is a signal stored that way, else contiguous."""
    if is_channels_last(tensor):
        _, channels, length = tensor.shape
        return tensor.new_empty_strided(tensor.shape, (length * channels, 1, channels))
    return tensor.new_empty(tensor.shape)


def empty_gradients(operands: Operands, wanted: Sequence[bool]) -> Gradients:
    pairs = zip(operands, wanted, strict=True)
    return Gradients(*(empty_like(tensor) if tensor is not None and want else None for tensor, want in pairs))


def compute_dtype(u: Tensor) -> torch.dtype:
    return torch.float64 if u.dtype == torch.float64 else torch.float32


def taps_in_reach(operands: Operands) -> tuple[int, int]:
    """How many past and future taps meet the input."""
    length = operands.u.shape[-1]
    future_taps = 0 if operands.k_future is None else operands.k_future.shape[-1]
    return min(operands.k.shape[-1], length), min(future_taps, length - 1)


def unaliased_length(operands: Operands) -> int:
    """The fewest real points on which a circular convolution equals the linear one."""
    past_taps, future_taps = taps_in_reach(operands)
    return operands.u.shape[-1] + max(past_taps - 1, future_taps)
