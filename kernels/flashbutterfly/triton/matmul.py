"""The Triton kernel of `block_product`: a matrix product for each group, where every index has two strided digits.

The strides do the Butterfly permutation, in the loads and in the stores. Offsets are 64-bit.
"""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from flashbutterfly.direct import grouped_product
from flashbutterfly.triton import guard, is_interpreted
from flashbutterfly.triton.launches import Launch
from flashbutterfly.triton.loops import loop_range
from flashbutterfly.triton.planner import is_precise
from flashbutterfly.triton.tiles import SMALLEST_DOT
from flashbutterfly.triton.trial import random_twin, require_close

_LARGEST_SIDE, _DEPTH = 64, 32
_TRIAL_GROUPS = 2


class Axis(NamedTuple):
    """The strides of a two-digit index: index `n` lies at `n // low * high_stride + n % low * low_stride`."""

    high_stride: Any
    low_stride: Any
    low: Any  # None when one stride serves, which lets the compiler see runs of neighbours


class Matrices(NamedTuple):
    """One matrix for each group, as a pointer and strides."""

    data: Any
    group_stride: Any
    rows: Axis
    columns: Axis


@triton.jit
def _offsets(axis: Axis, index: tl.tensor) -> tl.tensor:
    if axis.low is None:
        offsets = index * axis.low_stride
    else:
        offsets = index // axis.low * axis.high_stride + index % axis.low * axis.low_stride
    return offsets


@triton.jit
def _pointers(matrices: Matrices, group: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    start = matrices.data + group * matrices.group_stride
    return start + _offsets(matrices.rows, rows)[:, None] + _offsets(matrices.columns, columns)[None, :]


@triton.jit
def grouped_matmul(
    a: Matrices,
    b: Matrices,
    out: Matrices,
    height: tl.tensor,
    width: tl.tensor,
    depth: tl.tensor,
    TILE: tl.constexpr,
    PRECISION: tl.constexpr,
    IN_FLOAT32: tl.constexpr,
) -> None:
    """Computes `out[g] = a[g] @ b[g]`, for `a` of `(groups, height, depth)` and `b` of `(groups, depth, width)`.

    With `TILE = (M, N, K)`, one program computes M `rows` and N `columns` of one group's result:

        total = zeros(M, N)                                               # float32
        for k in range(0, depth, K):
            total += a[g, rows, k : k + K] @ b[g, k : k + K, columns]     # (M, K) @ (K, N)
        out[g, rows, columns] = total

    Neighbouring programs differ in their rows, so that they find their columns of `b` in the cache.
    """
    program, down, across = tl.program_id(0).to(tl.int64), tl.cdiv(height, TILE[0]), tl.cdiv(width, TILE[1])
    rows = program % down * TILE[0] + tl.arange(0, TILE[0])
    columns = program // down % across * TILE[1] + tl.arange(0, TILE[1])
    group = program // down // across
    total = tl.full((TILE[0], TILE[1]), 0.0, tl.float32)
    for start in loop_range(0, depth, TILE[2]):
        inner = start + tl.arange(0, TILE[2]).to(tl.int64)
        left = tl.load(_pointers(a, group, rows, inner), (rows < height)[:, None] & (inner < depth)[None, :], 0.0)
        right = tl.load(_pointers(b, group, inner, columns), (inner < depth)[:, None] & (columns < width)[None, :], 0.0)
        if IN_FLOAT32:
            left, right = left.to(tl.float32), right.to(tl.float32)
        total = tl.dot(left, right, total, input_precision=PRECISION)
    tl.store(_pointers(out, group, rows, columns), total, (rows < height)[:, None] & (columns < width)[None, :])


def multiply(a: Tensor, b: Tensor, out: Tensor, is_nvidia: bool, launch: Launch) -> None:
    """Chooses the tile and precision for `out[g] = a[g] @ b[g]`, and hands `grouped_matmul` to `launch`."""
    height, width, depth = _sizes(a, b)
    tile = _tile(a, b)
    precision = "ieee"
    if a.dtype == torch.float32 and is_nvidia:  # AMD's matrix cores take float32 as it is
        precision = "tf32x3" if is_precise(a) else "tf32"
    programs = len(a) * triton.cdiv(height, tile[0]) * triton.cdiv(width, tile[1])
    # The interpreter's product of bfloat16 is wrong.
    options = {"TILE": tile, "PRECISION": precision, "IN_FLOAT32": is_interpreted(), "num_warps": 4, "num_stages": 2}
    matrices = {"a": _describe(a), "b": _describe(b), "out": _describe(out)}
    launch(grouped_matmul, programs, matrices | {"height": height, "width": width, "depth": depth} | options)


def guarded_matmul(a: Tensor, b: Tensor, out: Tensor, requested: str) -> None:
    """Writes `a[g] @ b[g]` into `out[g]` through the guard."""
    guard.run_guarded(_product, (a, b, out), out, requested)


def _product(a: Tensor, b: Tensor, out: Tensor) -> guard.Work:
    """Describes the product to the guard, with `grouped_product` as the reference and the fallback."""
    is_nvidia = torch.version.hip is None

    def try_out(launch: Launch, whole: bool) -> None:
        """Multiplies random matrices, and raises unless the last groups match the specification in float64."""
        generator = torch.Generator(out.device).manual_seed(0)
        left, right, actual = (random_twin(x if whole else x[:_TRIAL_GROUPS], generator, whole) for x in (a, b, out))
        multiply(left, right, actual, is_nvidia, launch)
        expected = grouped_product(left[-_TRIAL_GROUPS:].double(), right[-_TRIAL_GROUPS:].double())
        require_close("the product", actual[-_TRIAL_GROUPS:], expected, is_precise(a), expected.numel() ** 0.5)

    subject = f"the Butterfly product in tiles of {_tile(a, b)}"
    run = functools.partial(multiply, a, b, out, is_nvidia)
    return guard.Work(out, subject, run, try_out, lambda: out.copy_(grouped_product(a, b)))


def _sizes(a: Tensor, b: Tensor) -> tuple[int, int, int]:
    """Returns the product's height, width and depth."""
    return a.shape[1] * a.shape[2], b.shape[3] * b.shape[4], a.shape[3] * a.shape[4]


def _tile(a: Tensor, b: Tensor) -> tuple[int, ...]:
    limits = zip(_sizes(a, b), (_LARGEST_SIDE, _LARGEST_SIDE, _DEPTH), strict=True)
    return tuple(max(SMALLEST_DOT, min(largest, triton.next_power_of_2(size))) for size, largest in limits)


def _describe(matrices: Tensor) -> Matrices:
    """Turns a five-axis tensor into the kernel's `Matrices`."""

    def axis(high: int) -> Axis:
        """Describes the axes `high` and `high + 1` as one index, with a single stride where that serves."""
        (high_size, low), (high_stride, low_stride) = (
            matrices.shape[high : high + 2],
            matrices.stride()[high : high + 2],
        )
        if low == 1:
            return Axis(None, high_stride, None)
        if high_size == 1 or high_stride == low * low_stride:
            return Axis(None, low_stride, None)
        return Axis(high_stride, low_stride, low)

    return Matrices(matrices, matrices.stride(0), axis(1), axis(3))
