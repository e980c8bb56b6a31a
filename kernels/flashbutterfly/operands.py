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


def is_channels_first(signal: Tensor) -> bool:
    """Returns whether a `(batch, channels, length)` signal lies in memory as `(channels, batch, length)`."""
    return signal.stride(1) > signal.stride(0) >= signal.stride(2) > 0


def empty_like(tensor: Tensor, keep_layout: bool = False) -> Tensor:
    """Allocates a dense tensor of the same shape, which is channels-last if `tensor` is, and otherwise contiguous.

    With `keep_layout`, a signal whose channels lie farthest apart in memory gives one whose channels do.
    """
    if tensor.ndim == 3:
        batch, channels, length = shape = tensor.shape
        if is_channels_last(tensor):
            return memory.empty(tensor, shape, (length * channels, 1, channels))
        if keep_layout and is_channels_first(tensor):
            return memory.empty(tensor, shape, (length, batch * length, 1))
    if memory.is_pooled(tensor, tensor.numel()):
        return memory.empty(tensor, tensor.shape)
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)  # half the time of `new_empty`


def empty_gradients(operands: Operands, wanted: Sequence[bool], keep_layout: bool = False) -> Gradients:
    """Allocates a gradient for each operand that is present and wanted."""
    pairs = zip(operands, wanted, strict=True)
    return Gradients._make([empty_like(x, keep_layout) if x is not None and want else None for x, want in pairs])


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
