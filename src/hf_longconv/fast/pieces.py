"""Runs work on a long input a piece at a time, so that intermediate results stay in the CPU's cache, and stay few.

That helps only without gradients, as autograd keeps every intermediate result.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flashbutterfly import long_conv, memory
from hf_longconv.models.convolution_longconv import ImplicitConv, regularize

CPU_POSITIONS, GPU_POSITIONS = 1024, 65536
_MOST_TAPS_AT_ONCE = 2**26  # summed over the channels


def piece_length(device: torch.device) -> int:
    """Returns how many positions a piece has."""
    return CPU_POSITIONS if device.type == "cpu" else GPU_POSITIONS


def in_pieces(
    between: Callable[[int, int], Sequence[Tensor]], length: int, device: torch.device, axis: int = 1, last: int = 0
) -> Sequence[Tensor]:
    """Computes `between(0, length)` by calling `between(start, stop)` on each piece, and joining along `axis`.

    The final piece has at least `last` positions, if the input does.
    """
    size = piece_length(device)
    first, *others = itertools.pairwise([0, *range(size, length - max(1, last) + 1, size), length])
    parts = between(*first)
    if not others:
        return parts
    wholes = [memory.empty(part, (*part.shape[:axis], length, *part.shape[axis + 1 :])) for part in parts]
    for start, stop in (first, *others):
        for whole, part in zip(wholes, between(start, stop) if start else parts, strict=True):
            whole.narrow(axis, start, stop - start).copy_(part)
    return wholes


def implicit_kernels(conv: ImplicitConv, taps: int, channels: slice = slice(None)) -> list[Tensor]:
    """Computes `conv.kernels(taps)` for some channels, in pieces."""
    (both,) = in_pieces(lambda a, b: [conv.taps_between(a, b, channels)], taps, conv.skip.device, axis=2)
    return list(both.unbind())


def channels_at_once(conv: ImplicitConv, length: int) -> int:
    """Returns for how many channels a kernel may be computed at once, to bound the memory that it takes."""
    return max(1, _MOST_TAPS_AT_ONCE // min(conv.taps, length) // 16) * 16


def convolve_in_groups(conv: ImplicitConv, u: Tensor, spans: Tensor | None, **gates: Tensor | None) -> Tensor:
    """Makes and applies a huge kernel for a group of channels at a time."""
    y, taps, size = u.new_empty(u.shape), conv.taps_for(u.shape[1]), channels_at_once(conv, u.shape[1])
    for group in (slice(first, first + size) for first in range(0, u.shape[2], size)):
        past, *future = (regularize(x, conv.config, conv.training) for x in implicit_kernels(conv, taps, group))
        options: Any = {name: gate[..., group].mT for name, gate in gates.items() if gate is not None}
        options |= {"k_future": future[0] if future else None, "spans": spans, "backend": conv.backend()}
        y[..., group] = long_conv(u[..., group].mT, past, conv.skip[group], **options).mT
        del past, future, options  # before the next group's are made
    return y
