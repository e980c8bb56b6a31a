"""Runs position-wise work on a long input a piece at a time, so that intermediate results stay in the CPU's cache."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flashbutterfly import memory
from hf_longconv.layers.recording import is_recorded

CPU_POSITIONS, GPU_POSITIONS = 1024, 65536


def may_cut() -> bool:
    """Returns whether this pass may run in pieces.

    With gradients it may not, as autograd keeps every intermediate result. Nor may a compiled or traced pass, which
    must serve any length.
    """
    return not (torch.is_grad_enabled() or is_recorded())


def pieces(length: int, device: torch.device, last: int = 0) -> list[tuple[int, int]]:
    """Returns the start and stop of each piece. The final one has at least `last` positions, if the input does."""
    if not may_cut():
        return [(0, length)]
    size = CPU_POSITIONS if device.type == "cpu" else GPU_POSITIONS
    return list(itertools.pairwise([0, *range(size, length - max(1, last) + 1, size), length]))


def in_pieces(between: Callable[[int, int], Tensor], length: int, device: torch.device, axis: int = 1) -> Tensor:
    """Computes `between(0, length)` by calling `between(start, stop)` on each piece, and joining along `axis`."""
    return several_in_pieces(lambda start, stop: [between(start, stop)], length, device, axis)[0]


def several_in_pieces(
    between: Callable[[int, int], Sequence[Tensor]], length: int, device: torch.device, axis: int = 1, last: int = 0
) -> Sequence[Tensor]:
    """Does what `in_pieces` does, for a function that returns several tensors."""
    first, *others = pieces(length, device, last)
    parts = between(*first)
    if not others:
        return parts
    wholes = [memory.empty(part, (*part.shape[:axis], length, *part.shape[axis + 1 :])) for part in parts]
    for start, stop in (first, *others):
        for whole, part in zip(wholes, between(start, stop) if start else parts, strict=True):
            whole.narrow(axis, start, stop - start).copy_(part)
    return wholes
