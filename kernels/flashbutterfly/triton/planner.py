"""Chooses a call's tiles: of the plans that fit on chip, the one that moves the fewest sectors of memory."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from flashbutterfly.operands import Operands, is_channels_last, unaliased_length
from flashbutterfly.triton.tiles import SMALLEST_DOT, Tile

_SECTOR_BYTES = 32  # the least that a GPU reads or writes
_LARGEST_TILE = 4096  # more values than this do not fit a multiprocessor's registers
_USUAL_TILE = 2048  # fewer would not repay the making of a program's matrices
_BLOCK_SIZE = 16  # 32 saves no instructions, and spills
_SHARED_BYTES_PER_VALUE = 8  # a bound on what the compiler asks for


class Problem(NamedTuple):
    """All that a plan depends on."""

    size: int  # complex points
    item_bytes: int
    precise: bool
    adjacent_channels: int  # how many share a sector: 1 unless the layout is channels-last
    signals: int  # the input, the result and the gates


class Plan(NamedTuple):
    inner: Tile
    outer: Tile | None = None  # None when the whole transform fits on chip
    copies: bool = False  # whether channels-last signals go through a contiguous copy


def describe(operands: Operands) -> Problem:
    u = operands.u
    size = max(SMALLEST_DOT, _power_of_two(math.ceil(unaliased_length(operands) / 2)))
    # float16 operands have TF32's ten bits.
    precise = u.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision != "tf32"
    adjacent = min(_power_of_two(u.shape[1]), _SECTOR_BYTES // u.itemsize) if is_channels_last(u) else 1
    return Problem(
        size, u.itemsize, precise, adjacent, 2 + (operands.in_gate is not None) + (operands.out_gate is not None)
    )


@functools.cache
def make_plan(problem: Problem, shared_bytes: int, block_size: int = _BLOCK_SIZE) -> Plan:
    """`block_size` is the radix of the Butterfly decomposition."""
    if block_size < 2 or block_size != _power_of_two(block_size):
        raise ValueError(f"`block_size` must be a power of two from 2 up, got {block_size}")
    largest = min(_LARGEST_TILE, _power_of_two(shared_bytes // _SHARED_BYTES_PER_VALUE + 1) // 2)
    plans = list(_candidates(problem, largest, block_size))
    if not plans:
        raise ValueError(f"a transform of {problem.size} points needs more than {shared_bytes} bytes of shared memory")
    return min(plans, key=lambda plan: (sector_bytes(plan, problem), *_effort(plan)))


def sector_bytes(plan: Plan, problem: Problem) -> float:
    """What a forward call moves for each point of the signal, counting every sector that it touches as whole."""

    def touched(item_bytes: int, in_a_run: int) -> float:
        return max(item_bytes, _SECTOR_BYTES / in_a_run)

    tile = plan.outer or plan.inner
    adjacent = 1 if plan.copies else problem.adjacent_channels
    times_in_a_run = tile.columns if plan.outer else tile.points
    total = problem.signals * touched(
        problem.item_bytes, tile.rows if tile.rows < adjacent else adjacent * times_in_a_run
    )
    if plan.copies:
        total += problem.signals * 2 * problem.item_bytes
    if plan.outer:  # real and imaginary parts, each written and read by an outer pass and by the inner one
        packed_bytes = 4 if problem.precise else 2
        total += 4 * (touched(packed_bytes, plan.outer.columns) + packed_bytes)
    return total


def _effort(plan: Plan) -> tuple[int, int]:
    """Between plans that move as much, fewer stages win, and then fewer rows, which few channels leave empty."""
    return sum(tile.depth for tile in (plan.inner, plan.outer) if tile), (plan.outer or plan.inner).rows


def _candidates(problem: Problem, largest: int, block_size: int) -> Iterator[Plan]:
    size, usual = problem.size, min(_USUAL_TILE, largest)
    chunk = min(largest, size // 2)
    chunks = size // chunk

    def tile(rows: int, points: int, columns: int = 1, step: int = 1) -> Tile:
        return Tile(size, rows, _radices(points, block_size), columns, step, problem.precise)

    for copies in (False, True):
        for values in _powers_of_two(max(usual, size), largest):
            yield Plan(tile(values // size, size), None, copies)
        for rows in _powers_of_two(1, problem.adjacent_channels):
            columns = largest // (rows * chunks)
            if 1 <= columns <= chunk and chunks * columns >= SMALLEST_DOT:
                yield Plan(tile(max(1, usual // chunk), chunk), tile(rows, chunks, columns, chunk), copies)


def _radices(points: int, block_size: int) -> tuple[int, ...]:
    whole, rest = divmod(points.bit_length() - 1, block_size.bit_length() - 1)
    return (1 << rest,) * (rest > 0) + (block_size,) * whole


def _power_of_two(at_least: int) -> int:
    return 1 << (at_least - 1).bit_length()


def _powers_of_two(first: int, last: int) -> list[int]:
    return [1 << bits for bits in range(first.bit_length() - 1, last.bit_length())]
