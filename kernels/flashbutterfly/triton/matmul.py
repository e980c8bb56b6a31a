"""The Triton kernel of `block_product`: a matrix product for each group, where every index has two strided digits.

The strides do the Butterfly permutation, in the loads and in the stores. Offsets are 64-bit.
"""

import functools
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from flashbutterfly.direct import NO_TWIDDLES, Twiddles, grouped_product
from flashbutterfly.triton import butterfly, guard, is_interpreted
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
    low: Any  # 1 when one stride serves. Triton compiles that as a constant, and then sees runs of neighbours


class Matrices(NamedTuple):
    """One matrix for each group, as a pointer and strides."""

    data: Any
    groups: Axis  # not a bare stride: where that is 1, Triton 3.6 loses the constants in the tuples beside it
    rows: Axis
    columns: Axis


@triton.jit
def _offsets(axis: Axis, index: tl.tensor) -> tl.tensor:
    return index // axis.low * axis.high_stride + index % axis.low * axis.low_stride


@triton.jit
def _pointers(matrices: Matrices, group: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> tl.tensor:
    start = matrices.data + _offsets(matrices.groups, group)
    return start + _offsets(matrices.rows, rows)[:, None] + _offsets(matrices.columns, columns)[None, :]


@triton.jit
def _as_complex(tile: tl.tensor) -> "butterfly.Complex":
    """Returns a tile's even rows and its odd ones."""
    return tl.split(tl.permute(tl.reshape(tile, (tile.shape[0] // 2, 2, tile.shape[1])), (0, 2, 1)))


@triton.jit
def _turned(tile: tl.tensor, twiddles: tl.tensor, inside: tl.tensor, CONJUGATE: tl.constexpr) -> tl.tensor:
    """Multiplies a tile by the twiddles at these addresses. In both, a real row and its imaginary one alternate."""
    z, w = _as_complex(tile), _as_complex(tl.load(twiddles, inside, 0.0))
    re, im = butterfly.multiply_conjugate(z, w) if CONJUGATE else butterfly.multiply(z, w)
    return tl.reshape(tl.permute(tl.join(re, im), (0, 2, 1)), tile.shape)


@triton.jit
def grouped_matmul(
    a: Matrices,
    b: Matrices,
    out: Matrices,
    a_twiddles: Matrices,
    b_twiddles: Matrices,
    out_twiddles: Matrices,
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

    Neighbouring programs differ in their rows, so that they find their columns of `b` in the cache. The twiddles are
    those of `direct.Twiddles`, and each may be None.
    """
    program, down, across = tl.program_id(0).to(tl.int64), tl.cdiv(height, TILE[0]), tl.cdiv(width, TILE[1])
    rows = program % down * TILE[0] + tl.arange(0, TILE[0])
    columns = program // down % across * TILE[1] + tl.arange(0, TILE[1])
    group = program // down // across
    total = tl.full((TILE[0], TILE[1]), 0.0, tl.float32)
    for start in loop_range(0, depth, TILE[2]):
        inner = start + tl.arange(0, TILE[2]).to(tl.int64)
        in_a = (rows < height)[:, None] & (inner < depth)[None, :]
        in_b = (inner < depth)[:, None] & (columns < width)[None, :]
        left = tl.load(_pointers(a, group, rows, inner), in_a, 0.0)
        right = tl.load(_pointers(b, group, inner, columns), in_b, 0.0)
        if a_twiddles is not None:
            left = _turned(left, _pointers(a_twiddles, group, rows, inner), in_a, CONJUGATE=True)
        if b_twiddles is not None:
            right = _turned(right, _pointers(b_twiddles, group, inner, columns), in_b, CONJUGATE=True)
        if IN_FLOAT32:
            left, right = left.to(tl.float32), right.to(tl.float32)
        total = tl.dot(left, right, total, input_precision=PRECISION)
    in_out = (rows < height)[:, None] & (columns < width)[None, :]
    if out_twiddles is not None:
        total = _turned(total, _pointers(out_twiddles, group, rows, columns), in_out, CONJUGATE=False)
    tl.store(_pointers(out, group, rows, columns), total, in_out)


def multiply(a: Tensor, b: Tensor, out: Tensor, twiddles: Twiddles, is_nvidia: bool, launch: Launch) -> None:
    """Chooses the tile and precision for `out[g] = a[g] @ b[g]`, and hands `grouped_matmul` to `launch`."""
    height, width, depth = _sizes(a, b)
    tile = _tile(a, b)
    precision = "ieee"
    if a.dtype == torch.float32 and is_nvidia:  # AMD's matrix cores take float32 as it is
        precision = "tf32x3" if is_precise(a) else "tf32"
    programs = len(a) * triton.cdiv(height, tile[0]) * triton.cdiv(width, tile[1])
    # The interpreter's product of bfloat16 is wrong.
    options = {"TILE": tile, "PRECISION": precision, "IN_FLOAT32": is_interpreted(), "num_warps": 4, "num_stages": 2}
    operands = {"a": a, "b": b, "out": out} | {f"{name}_twiddles": x for name, x in twiddles._asdict().items()}
    matrices = {name: None if x is None else _describe(x) for name, x in operands.items()}
    launch(grouped_matmul, programs, matrices | {"height": height, "width": width, "depth": depth} | options)


def guarded_matmul(a: Tensor, b: Tensor, out: Tensor, requested: str, twiddles: Twiddles = NO_TWIDDLES) -> None:
    """Writes `a[g] @ b[g]` into `out[g]` through the guard."""
    guard.run_guarded(_product, (a, b, out, *twiddles), out, requested)


def _product(a: Tensor, b: Tensor, out: Tensor, *factors: Tensor | None) -> guard.Work:
    """Describes the product to the guard, with `grouped_product` as the reference and the fallback."""
    is_nvidia, twiddles = torch.version.hip is None, Twiddles(*factors)

    def try_out(launch: Launch, whole: bool) -> None:
        """Multiplies random matrices, and raises unless the last groups match the specification in float64."""
        generator = torch.Generator(out.device).manual_seed(0)
        left, right, actual = (random_twin(x if whole else x[:_TRIAL_GROUPS], generator, whole) for x in (a, b, out))
        turns = [None if x is None else x[: len(left)] for x in twiddles]
        multiply(left, right, actual, Twiddles(*turns), is_nvidia, launch)
        last: list[Any] = [None if x is None else x[-_TRIAL_GROUPS:].double() for x in (left, right, *turns)]
        expected = grouped_product(last[0], last[1], Twiddles(*last[2:]))
        require_close("the product", actual[-_TRIAL_GROUPS:], expected, is_precise(a), expected.numel() ** 0.5)

    subject = f"the Butterfly product in tiles of {_tile(a, b)}"
    run = functools.partial(multiply, a, b, out, twiddles, is_nvidia)
    return guard.Work(out, subject, run, try_out, lambda: out.copy_(grouped_product(a, b, twiddles)))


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
            return Axis(high_stride, 1, 1)
        if high_size == 1 or high_stride == low * low_stride:
            return Axis(low_stride, 1, 1)
        return Axis(high_stride, low_stride, low)

    return Matrices(matrices, Axis(matrices.stride(0), 1, 1), axis(1), axis(3))
