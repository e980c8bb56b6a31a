"""Chooses how a call is cut into tiles."""

import functools
import math
from typing import NamedTuple

import torch

from flashbutterfly.operands import Operands, is_channels_last, taps_in_reach
from flashbutterfly.triton.tiles import HOPPER, RUN, SMALLEST_DOT, Tile, has_shared_operands

_SMALLEST_TILE = SMALLEST_DOT**2
_SMALLEST_WINDOW = 1024  # smaller tiles cost more for each point
_LARGEST_RESIDENT_TILE = 1024
_LARGEST_RADIX = _MOST_ROWS = 64
_LONGEST_ON_HOPPER = 8192  # of a whole row in one tile. At 16,384 the registers spill
_MOST_DIRECT_TAPS = 8
_FEWEST_ACROSS = 8  # channels; fewer would leave most of a tile empty


class Problem(NamedTuple):
    """The properties of a call that its transform's plan depends on."""

    length: int
    before: int  # how many earlier times a result depends on
    after: int  # how many later times it depends on
    precise: bool
    across: bool  # whether neighbours in memory are channels
    capability: int
    backward: bool

    @property
    def size(self) -> int:
        """The number of complex points in a transform of the whole row."""
        return max(_SMALLEST_TILE, _power_of_two(math.ceil((self.length + max(self.before, self.after)) / 2)))

    @property
    def margins(self) -> tuple[int, int]:
        """What an overlap-save window must read before and after its results."""
        return whole_runs(self.before), whole_runs(self.after)


class Direct(NamedTuple):
    """The plan for a few taps, which are summed with no transform. Tap `i` multiplies `x[t - lags[i]]`."""

    tile: Tile
    lags: tuple[int, ...]


class Outer(NamedTuple):
    """One outer pass, which cuts each row into `radix` chunks."""

    radix: int
    tile: Tile


class Plan(NamedTuple):
    """The plan for an FFT convolution: the inner kernels' tile, with outer passes or windows for a longer row."""

    inner: Tile
    outer: tuple[Outer, ...] = ()  # the passes that cut a row into chunks of the inner tile's size
    margins: tuple[int, int] | None = None  # for overlap-save: what a window reads before and after its results
    shares: int | None = None  # how many programs share a channel; by default as many as fill a GPU

    @property
    def radices(self) -> tuple[int, ...]:
        """The radix of each outer pass."""
        return tuple(outer.radix for outer in self.outer)

    @property
    def size(self) -> int:
        """The whole transform's number of complex points."""
        return self.inner.values * math.prod(self.radices)


def is_precise(like: torch.Tensor) -> bool:
    """Returns whether a call needs float32's accuracy, which it does for float32 input unless TF32 is allowed.

    Where TF32 is allowed, float16 operands suffice, as they have the same ten bits.
    """
    return like.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32"


def choose(operands: Operands, backward: bool, capability: int) -> Plan | Direct:
    """Returns the plan for a call: direct sums for a few taps, and otherwise a transform."""
    u = operands.u
    past, future = (0 if kernel is None else kernel.shape[-1] for kernel in (operands.k, operands.k_future))
    if past + future <= _MOST_DIRECT_TAPS:
        return Direct(copy_tile(u), (*range(past), *range(-future, 0)))
    return make_plan(problem_of(operands, backward, capability))


def problem_of(operands: Operands, backward: bool, capability: int) -> Problem:
    """Returns what the plan of a call's transform depends on."""
    u, (past, after) = operands.u, taps_in_reach(operands)
    before = past - 1
    if backward:  # the input's gradient reaches the other way, from the same windows
        before = after = max(before, after)
    return Problem(u.shape[-1], before, after, is_precise(u), _is_across(u), capability, backward)


def copies_channels_last(length: int, taps: int, bidirectional: bool, dtype: torch.dtype) -> bool:
    """Returns whether a channels-last call would be copied. Direct sums and outer passes read any layout as it is."""
    before, precise = min(taps, length) - 1, is_precise(torch.empty(0, dtype=dtype, device="meta"))
    plan = make_plan(Problem(length, before, min(taps, length - 1) * bidirectional, precise, True, 0, False))
    return taps * (1 + bidirectional) > _MOST_DIRECT_TAPS and not plan.outer


@functools.lru_cache(maxsize=1024)
def make_plan(problem: Problem) -> Plan:
    """Plans a transform: in overlap-save windows if the kernel is short for its row, and otherwise of the whole row."""
    size, margins, largest = problem.size, problem.margins, _largest_tile(problem)
    window = min(largest, max(_SMALLEST_WINDOW, _power_of_two(4 * sum(margins))))
    if size > window >= sum(margins):  # at least half of a window's real points are results
        return Plan(inner_tile(window, problem), margins=margins)
    if size <= largest or _fits_on_hopper(problem):
        return in_passes(problem, size, size)
    if problem.precise or problem.across:
        return in_passes(problem, size, largest)
    # Along time, half-precision outer passes wait for memory at any radix. So they take all the arithmetic they can.
    passes = len(in_passes(problem, size, largest).outer)
    return in_passes(problem, size, max(_SMALLEST_TILE, size // _LARGEST_RADIX**passes))


def _fits_on_hopper(problem: Problem) -> bool:
    """Returns whether an H100 takes the row in one tile above the usual size: with no copy, and no imaginary parts."""
    is_dense = not problem.across and problem.length % RUN == 0
    is_half = problem.capability == HOPPER and not problem.precise
    return is_half and is_dense and problem.length <= problem.size <= _LONGEST_ON_HOPPER


def in_passes(problem: Problem, size: int, chunk_size: int) -> Plan:
    """Plans a transform of `size` complex points, with the fewest outer passes that leave chunks of `chunk_size`."""
    bits = (size // chunk_size).bit_length() - 1
    passes = math.ceil(bits / math.log2(_LARGEST_RADIX))
    radices = [1 << (bits + index) // passes for index in range(passes)]
    outer = (
        Outer(radix, _outer_tile(radix, chunk_size, problem.precise, problem.across and index == 0))
        for index, radix in enumerate(radices)
    )
    return Plan(inner_tile(chunk_size, problem), tuple(outer))


def _largest_tile(problem: Problem) -> int:
    """Returns the most complex points that fit a program's registers."""
    if not problem.precise:
        return 4096
    if has_shared_operands(problem.capability):
        return 4096 if problem.length <= 4096 and not problem.backward else 2048  # a longer row has imaginary parts
    return 1024


def inner_tile(size: int, problem: Problem) -> Tile:
    """Returns the inner kernels' tile for `size` complex points.

    It has a warp for each 16 rows, because with more Triton computes each product twice. A precise tile is as
    narrow as it can be, which leaves each thread fewer values.
    """
    rows = min(_MOST_ROWS, size // RUN) if problem.precise else 1 << size.bit_length() // 2
    resident = size <= _LARGEST_RESIDENT_TILE and not problem.precise
    return Tile(rows, size // rows // RUN, rows // SMALLEST_DOT, False, problem.precise, resident, problem.capability)


def _outer_tile(radix: int, chunk_size: int, precise: bool, across: bool) -> Tile:
    rows = max(radix, SMALLEST_DOT)
    wanted_runs = 8 if rows == SMALLEST_DOT else 2 if precise else 4
    runs = (8 if precise else 16) if across else min(wanted_runs, chunk_size * radix // rows // RUN)
    # More values repay a program's setting up, but a larger or a precise matrix leaves them fewer registers.
    per_warp = (1024 if rows < _LARGEST_RADIX else 512) if precise else (2048 if rows == SMALLEST_DOT else 1024)
    return Tile(rows, runs, min(8, max(1, rows * runs * RUN // per_warp)), across, precise)


def copy_tile(u: torch.Tensor) -> Tile:
    """Returns the tile for the kernels with no transform, the copy and the direct sums, to suit `u`'s layout."""
    return Tile(4, 32, 2, across=True) if _is_across(u) else Tile(8, 4, 1)


def _is_across(u: torch.Tensor) -> bool:
    return is_channels_last(u) and u.shape[1] >= _FEWEST_ACROSS


def whole_runs(times: int) -> int:
    """Rounds `times` up to a multiple of `RUN`."""
    return math.ceil(times / RUN) * RUN


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()
