"""The operator's tensors, in the form that every backend takes them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flashbutterfly import memory


class Operands(NamedTuple):
    """The tensor arguments of `long_conv`, in the order of its signature."""

    u: Tensor
    k: Tensor
    skip: Tensor | None
    k_future: Tensor | None
    in_gate: Tensor | None
    out_gate: Tensor | None


class Gradients(NamedTuple):
    """The tensors that a backend fills with gradients, one for each operand. A field is `None` if it is not wanted."""

    u: Tensor | None
    k: Tensor | None
    skip: Tensor | None
    k_future: Tensor | None
    in_gate: Tensor | None
    out_gate: Tensor | None

    @property
    def wants_kernel(self) -> bool:
        """Whether the gradient of `k`, `skip` or `k_future` is wanted."""
        return any(grad is not None for grad in (self.k, self.skip, self.k_future))


def is_channels_last(tensor: Tensor) -> bool:
    """Returns whether `tensor` is a `(batch, channels, length)` signal with channels closer in memory than times."""
    return tensor.ndim == 3 and 0 < tensor.stride(1) < tensor.stride(2)


def empty_like(tensor: Tensor) -> Tensor:
    """Allocates a dense tensor of the same shape, which is channels-last if `tensor` is, and otherwise contiguous."""
    if is_channels_last(tensor):
        _, channels, length = tensor.shape
        return memory.empty(tensor, tensor.shape, (length * channels, 1, channels))
    return memory.empty(tensor, tensor.shape)


def empty_gradients(operands: Operands, wanted: Sequence[bool]) -> Gradients:
    """Allocates a gradient for each operand that is present and wanted."""
    pairs = zip(operands, wanted, strict=True)
    return Gradients(*(empty_like(tensor) if tensor is not None and want else None for tensor, want in pairs))


def compute_dtype(u: Tensor) -> torch.dtype:
    """Returns the dtype to compute in: float64 for float64 input, and otherwise float32."""
    return torch.float64 if u.dtype == torch.float64 else torch.float32


def taps_in_reach(operands: Operands) -> tuple[int, int]:
    """Returns how many past taps and how many future taps meet the input. The rest cannot affect the result."""
    length = operands.u.shape[-1]
    future_taps = 0 if operands.k_future is None else operands.k_future.shape[-1]
    return min(operands.k.shape[-1], length), min(future_taps, length - 1)


def unaliased_length(operands: Operands) -> int:
    """Returns the fewest real points on which a circular convolution equals the linear one."""
    past_taps, future_taps = taps_in_reach(operands)
    return operands.u.shape[-1] + max(past_taps - 1, future_taps)
