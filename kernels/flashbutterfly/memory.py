"""Allocates large buffers on the CPU, and keeps a bounded amount of freed ones for the next call.

The C library gives a large block back to the system when it is freed. The system then clears each page again at its
first use, which costs as much as several copies. A training step frees and allocates the same sizes every time.
"""

import collections
import contextlib
import math
import mmap
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

from flashbutterfly.transforms import is_eager

MOST_IDLE_BYTES = 256 << 20
_SMALLEST, HUGE_PAGE = 256 << 10, 2 << 20
# Oldest first. A block comes back whenever and wherever its tensor dies, so only a deque's atomic methods change this.
_idle = collections.deque[mmap.mmap]()


def is_pooled(like: Tensor, elements: int) -> bool:
    """Returns whether a tensor like `like`, of so many `elements`, would come from the pool."""
    # Comparing a symbolic size would tie a compiled graph to it.
    is_large = like.is_cpu and type(elements) is int and elements * like.itemsize >= _SMALLEST
    return is_large and is_eager(like) and hasattr(mmap, "MAP_PRIVATE")


def empty(like: Tensor, shape: Sequence[int], strides: Sequence[int] = ()) -> Tensor:
    """Returns a dense, uninitialised tensor of `like`'s dtype and device. Without `strides` it is contiguous."""
    if not is_pooled(like, math.prod(shape)):
        return like.new_empty_strided(shape, strides) if strides else like.new_empty(shape)
    size = math.prod(shape) * like.element_size()
    block = _take(size)
    lease = memoryview(block)[:size]  # torch holds it for as long as any tensor uses the memory
    weakref.finalize(lease, _give_back, block).atexit = False
    flat = torch.frombuffer(lease, dtype=like.dtype)
    return flat.as_strided_(shape, strides) if strides else flat.resize_(shape)  # in place, so that it is no view


def _take(size: int) -> mmap.mmap:
    step = 1 << (size.bit_length() - 3)  # four sizes an octave, so that batches of like lengths share blocks
    size = -(-size // step) * step
    for block in reversed(_idle.copy()):  # the latest is the likeliest to be in the cache
        if len(block) == size:
            with contextlib.suppress(ValueError):  # another thread took it
                _idle.remove(block)
                return block
    try:
        block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise torch.OutOfMemoryError(f"the CPU is out of memory: cannot allocate {size:,} bytes") from error
    if size >= HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):  # a hint, which a system without huge pages refuses
            block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _give_back(block: mmap.mmap) -> None:
    if len(block) <= MOST_IDLE_BYTES:
        _idle.append(block)
    with contextlib.suppress(IndexError):
        while sum(map(len, _idle.copy())) > MOST_IDLE_BYTES:
            _idle.popleft()
