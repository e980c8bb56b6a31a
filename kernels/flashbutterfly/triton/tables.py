"""The matrices and twiddles that the kernels load. Each is computed once for a device, in float64.

A real signal of 2N points, modulo x^2N + 1, is the complex signal z[t] = x[t] + i x[t + N] modulo x^N - i. Its
spectrum is Z[f] = N^-1/2 sum_t z[t] exp(2πi (f + s) t / N), with a shift s of 1/4. Write t = d M + rest for a digit
d < r, and f = j + r g. Then

    y[j, rest] = r^-1/2 sum_d z[d, rest] exp(2πi (j + s) d / r)

leaves r chunks, and chunk j needs the same transform of M points with the shift (j + s) / r. That is an outer pass.
On chip, twiddles take the chunks' shifts away, so that one plain DFT matrix finishes them all.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from flashbutterfly.triton import is_capturing
from flashbutterfly.triton.tiles import Tile

Result = TypeVar("Result")
_table_ids: set[int] = set()


class Tables(NamedTuple):
    """The DFT matrices and twiddles of a tile's transform.

    Each is `(chunks, 2, rows, columns)` for its own rows and columns, with the real parts first. All chunks share
    `right`. For a precise tile, each float16 matrix is followed by its remainder. The twiddles are `in_fragments`, and
    so are the left matrices of a tile that `reads_shared`.
    """

    left: Any
    left_inverse: Any
    twiddles: Any
    right: Any


def _kept(make: Callable[..., Result]) -> Callable[..., Result]:
    """Caches a function's tables for the life of the process, since a CUDA graph may point to them.

    Tables made during a graph's capture are not cached, because they hold nothing until the graph is replayed.
    """
    made: dict[Any, Result] = {}

    @functools.wraps(make)
    def kept(device: torch.device, *arguments: Any) -> Result:
        """Returns the cached tables, making them on first use."""
        if (key := (device, *arguments)) not in made:
            if is_capturing(device):
                return make(*key)
            # In its warm-up, `torch.compile` sends this thread's allocations to a graph's pool, which reuses them.
            with ThreadPoolExecutor(1) as other_thread:
                result = other_thread.submit(make, *key).result()
            if device.type == "cuda":
                torch.cuda.synchronize(device)  # other streams will read it
            _table_ids.update(map(id, result if isinstance(result, tuple) else [result]))
            made[key] = result
        return made[key]

    return kept


def is_table(tensor: Tensor) -> bool:
    """Returns whether `tensor` is one of the cached tables, which never change or move."""
    return id(tensor) in _table_ids


@_kept
def inner_tables(device: torch.device, tile: Tile, radices_before: tuple[int, ...]) -> Tables:
    """Returns the tables of the on-chip transform, for each chunk that the outer passes `radices_before` leave."""
    shifts = _shifts(device, radices_before)
    frequencies = shifts[:, None, None] + _count(device, tile.rows)[:, None]
    twiddles = _unit(frequencies * _count(device, tile.columns) / tile.values)
    left, right = _dft(shifts, tile.rows), _dft(shifts.new_zeros(1), tile.columns)
    twiddles = twiddles.float() if tile.precise else twiddles.half()
    lefts = _terms(left, tile), _terms(_inverse(left), tile)
    left, left_inverse = map(in_fragments, lefts) if tile.reads_shared else lefts  # elsewhere, registers would spill
    return Tables(left, left_inverse, in_fragments(twiddles), _terms(right, tile))


@_kept
def outer_matrices(
    device: torch.device, tile: Tile, radices_before: tuple[int, ...], radix: int, inverse: bool
) -> Tensor:
    """Returns an outer pass's DFT matrix, or its inverse, for each chunk that the passes `radices_before` leave.

    A small radix fills the tile's rows with several copies of its matrix, each for other times.
    """
    copies = torch.eye(tile.rows // radix, dtype=torch.float64, device=device)
    matrices = torch.kron(_dft(_shifts(device, radices_before), radix), copies[None])
    return _terms(_inverse(matrices) if inverse else matrices, tile)


def in_fragments(matrices: Tensor) -> Tensor:
    """Reorders each matrix so that a thread finds the values that it holds for a tensor core in whole 128-bit loads.

    A warp holds 16 rows. Of each 8 columns, its thread `4 g + q` holds columns `2 q` and `2 q + 1`, in rows `g` and
    `g + 8`. In any other order, a table would reach those threads through shared memory, at three times the traffic.
    """
    *_, rows, columns = matrices.shape
    blocks = 4 // matrices.itemsize  # of 8 columns, in one load
    digits = matrices.reshape(-1, rows // 16, 2, 8, columns // 8 // blocks, blocks, 4, 2)
    return digits.permute(0, 4, 1, 3, 6, 5, 2, 7).reshape(matrices.shape)


def _inverse(unitary: Tensor) -> Tensor:
    return torch.stack([unitary[:, 0].mT, -unitary[:, 1].mT], 1).contiguous()


def _shifts(device: torch.device, radices: tuple[int, ...]) -> Tensor:
    """Returns the frequency shift `s` of each chunk that outer passes of these radices leave."""
    shifts = torch.full((1,), 0.25, dtype=torch.float64, device=device)
    for radix in radices:
        shifts = ((shifts[:, None] + _count(device, radix)) / radix).flatten()
    return shifts


def _dft(shifts: Tensor, radix: int) -> Tensor:
    """Returns a unitary DFT matrix for each shift, `(shifts, 2, radix, radix)`."""
    digits = _count(shifts.device, radix)
    return _unit((shifts[:, None, None] + digits[:, None]) * digits / radix) / math.sqrt(radix)


def _count(device: torch.device, end: int) -> Tensor:
    return torch.arange(end, dtype=torch.float64, device=device)


def _unit(turns: Tensor) -> Tensor:
    """Returns `exp(2πi turns)`, with the real and imaginary parts on a new axis 1."""
    return torch.stack([torch.cos(math.tau * turns), torch.sin(math.tau * turns)], 1)


def _terms(matrices: Tensor, tile: Tile) -> Tensor:
    """Rounds the matrices to float16. For a precise tile, each is followed by its float16 remainder."""
    high = matrices.half()
    return torch.stack([high, (matrices - high).half()], 1) if tile.precise else high
