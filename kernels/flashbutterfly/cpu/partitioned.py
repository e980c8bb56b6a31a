"""Holds the state of a partitioned convolution in the C++ core. `core/partitioned.h` has the method."""

import ctypes
import functools
import itertools
import math

import torch
from torch import Tensor

from flashbutterfly.cpu import abi, libraries, planner, threads
from flashbutterfly.cpu.launch import plan_for

_HEAD = 64  # the taps that are summed directly, as in the core
_LARGE_BLOCK = 4096
_PHASES = itertools.count(0, 11 * _HEAD)  # so that the layers of a model finish their large blocks in different calls


class Partitioned:
    """Convolves `batch` signals with `kernel`, `(channels, taps)`, and adds any `skip` term, a block at a time."""

    def __init__(self, kernel: Tensor, skip: Tensor | None, batch: int) -> None:
        kernel = kernel.detach().to(torch.float32, copy=True)
        kernel[:, 0] += 0 if skip is None else skip.detach()
        self._library, (channels, taps) = libraries.library(), kernel.shape
        lanes, self._buffers = self._library.flashbutterfly_lanes(), list[Tensor]()
        padded = math.ceil(channels / lanes) * lanes
        levels, size, kept = [], _HEAD, 2 * _HEAD
        while size < taps:
            growth = 4 if size < _LARGE_BLOCK else 8  # few parts read less memory, and a huge block would stall a call
            parts = min(growth - 1, math.ceil(taps / size) - 1)
            counts = padded * parts * 2 * size, batch * padded * parts * 2 * size, batch * padded * size
            plan = plan_for(self._library, planner.Factors(planner.radices_of(size), 0, along_time=False))
            levels.append((plan, parts, *map(self._zeros, counts)))
            size, kept = growth * size, 2 * size
        # Both are kept, as a copy of a plan does not keep its tables alive.
        self._levels = levels, (abi.Level * len(levels))(*(abi.Level(*fields) for fields in levels))
        buffers = self._zeros(padded * _HEAD), self._zeros(batch * padded * kept)
        self._partitions = abi.Partitions(len(levels), min(taps, _HEAD), kept, *buffers, self._levels[1])
        self._schedule = threads.schedule_for(batch * channels * _HEAD)
        self._schedule.batch, self._schedule.channels = batch, channels
        self._schedule.workspace = self._zeros(self._schedule.workers * kept * lanes)
        self._time = next(_PHASES)
        threads.check(self._library.flashbutterfly_partition(self._partitions, self._schedule, abi.describe(kernel)))
        arguments = ctypes.byref(self._partitions), ctypes.byref(self._schedule)
        self._advance = functools.partial(self._library.flashbutterfly_advance, *arguments)

    def advance(self, u: bytes, y: bytes, length: int) -> None:
        """Takes the next inputs `u`, and writes their outputs into `y`. Both are as `abi.describe` gives them."""
        threads.check(self._advance(u, y, self._time))
        self._time += length

    def _zeros(self, count: int) -> int:
        self._buffers.append(torch.zeros(count, dtype=torch.float32, device="cpu"))
        return self._buffers[-1].data_ptr()
