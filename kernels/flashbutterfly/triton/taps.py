"""The small kernels before and after a convolution: they join the taps, add up partial sums, and split the gradient.

They do on the device what `flashbutterfly.circular` does in torch. So a call is nothing but launches, which a `Replay`
can repeat.
"""

import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from flashbutterfly.operands import Gradients, Operands, taps_in_reach
from flashbutterfly.triton.launches import Launch
from flashbutterfly.triton.loops import loop_range
from flashbutterfly.triton.memory import COUNTS

_BLOCK = tl.constexpr(512)  # the taps of one program


class Taps(NamedTuple):
    """A `(channels, taps)` tensor, as a pointer and strides."""

    data: Any
    channel_stride: int
    tap_stride: int


@triton.jit
def _own_taps(pieces: tl.tensor) -> "Any":
    """Returns this program's channel, and the indices of its taps."""
    program = tl.program_id(0)
    return (program // pieces).to(tl.int64), (program % pieces).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)


@triton.jit
def _at(taps: Taps, channel: tl.tensor, index: tl.tensor) -> tl.tensor:
    return taps.data + channel * taps.channel_stride + index * taps.tap_stride


@triton.jit(do_not_specialize=COUNTS)
def join_taps(
    k: Taps,
    k_future: Taps,
    skip: Taps,
    circle: Taps,
    size: tl.tensor,
    past: tl.tensor,
    future: tl.tensor,
    pieces: tl.tensor,
    WRAP: tl.constexpr,
) -> None:
    """Writes the circular kernel: the first `past` taps of `k`, with `skip` at lag 0, and `future` reversed ones."""
    channel, index = _own_taps(pieces)
    values = tl.load(_at(k, channel, index), index < past, 0.0).to(tl.float32)
    if k_future is not None:
        ahead = size - 1 - index
        values += WRAP * tl.load(_at(k_future, channel, ahead), (ahead >= 0) & (ahead < future), 0.0).to(tl.float32)
    if skip is not None:
        values += tl.where(index == 0, tl.load(_at(skip, channel, 0)).to(tl.float32), 0.0)
    tl.store(_at(circle, channel, index), values, index < size)


@triton.jit(do_not_specialize=COUNTS)
def split_gradient(
    k: Taps,
    k_future: Taps,
    skip: Taps,
    circle: Taps,
    size: tl.tensor,
    past: tl.tensor,
    future: tl.tensor,
    pieces: tl.tensor,
    WRAP: tl.constexpr,
) -> None:
    """Undoes `join_taps` for a gradient. `k` and `k_future` are contiguous, and their other taps get zeros."""
    channel, index = _own_taps(pieces)
    if k is not None:
        values = tl.load(_at(circle, channel, index), index < past, 0.0)
        tl.store(_at(k, channel, index), values, index < k.channel_stride)
    if k_future is not None:
        values = WRAP * tl.load(_at(circle, channel, size - 1 - index), index < future, 0.0)
        tl.store(_at(k_future, channel, index), values, index < k_future.channel_stride)
    if skip is not None:
        tl.store(_at(skip, channel, 0), tl.load(_at(circle, channel, 0)), tl.program_id(0) % pieces == 0)


@triton.jit(do_not_specialize=COUNTS)
def add_shares(
    parts: tl.tensor, total: tl.tensor, shares: tl.tensor, width: tl.tensor, pieces: tl.tensor, TILE: tl.constexpr
) -> None:
    """Computes `total = parts.sum(1)` for contiguous `parts`, `(groups, shares, width)`, in a fixed order.

    One program takes `TILE[1]` columns of a group, and adds `TILE[0]` shares at a time.
    """
    group = (tl.program_id(0) // pieces).to(tl.int64)
    column = tl.program_id(0) % pieces * TILE[1] + tl.arange(0, TILE[1])
    running = tl.full((TILE[0], TILE[1]), 0.0, tl.float32)
    for first in loop_range(0, shares, TILE[0], loop_unroll_factor=1):
        share = first + tl.arange(0, TILE[0])[:, None]
        running += tl.load(parts + (group * shares + share) * width + column, (share < shares) & (column < width), 0.0)
    tl.store(total + group * width + column, tl.sum(running, 0), column < width)


def joined(operands: Operands, size: int, wrap: int, launch: Launch) -> Tensor:
    """Returns the circular kernel in float32, `(channels, size)`."""
    circle = operands.k.new_empty((len(operands.k), size), dtype=torch.float32)
    _run(join_taps, operands, circle, size, taps_in_reach(operands), wrap, launch)
    return circle


def split(circle: Tensor, operands: Operands, grads: Gradients, wrap: int, launch: Launch) -> None:
    """Writes the gradient of the circular kernel, `(channels, size)`, into those of `k`, `k_future` and `skip`."""
    longest = max(1 if kernel is None else kernel.shape[1] for kernel in (grads.k, grads.k_future))
    _run(split_gradient, grads, circle, longest, taps_in_reach(operands), wrap, launch)


def summed(parts: Tensor, tile: tuple[int, int], launch: Launch) -> Tensor:
    """Returns `parts.sum(1)`, for contiguous float32 `parts` of shape `(groups, shares, width)`."""
    groups, shares, width = parts.shape
    if shares == 1:
        return parts[:, 0]
    total, pieces = parts.new_empty((groups, width)), math.ceil(width / tile[1])
    arguments = {"parts": parts, "total": total, "shares": shares, "width": width, "pieces": pieces}
    launch(add_shares, groups * pieces, arguments | {"TILE": tile, "num_warps": 4, "num_stages": 1})
    return total


def _run(
    kernel: Any, weights: Operands | Gradients, circle: Tensor, taps: int, reach: tuple[int, int], wrap: int, to: Launch
) -> None:
    """Launches `join_taps` or `split_gradient` on so many `taps` of each channel."""
    tensors = {"k": weights.k, "k_future": weights.k_future, "skip": weights.skip, "circle": circle}
    arguments = {name: None if x is None else Taps(x, *(*x.stride(), 1)[:2]) for name, x in tensors.items()}
    pieces = math.ceil(taps / _BLOCK.value)
    counts = {"size": circle.shape[1], "past": reach[0], "future": reach[1], "pieces": pieces}
    to(kernel, len(circle) * pieces, arguments | counts | {"WRAP": wrap, "num_warps": 2})
