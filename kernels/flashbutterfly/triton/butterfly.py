"""Computes the Fourier transform of a tile on chip, as products with the matrices of `tables.py`.

The first stage multiplies from the left and the second from the right, so nothing is transposed. Every product takes
float16 operands and accumulates in float32. Between products, values are float16 unless the tile is `precise`.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl

from flashbutterfly.triton.tables import Tables

# Annotations quote these aliases: Triton resolves every name in a kernel, and refuses one that it cannot compile.
Complex = Sequence[Any]  # the real and imaginary parts, or their addresses; a real tile has only the first
Terms = Sequence[Complex]  # a float16 and, in a precise tile, its float16 remainder: 22 bits between them


@triton.jit
def transform(x: "Complex", tables: Tables, tile: tl.constexpr) -> "Complex":
    """Returns the spectrum of a `(rows, columns)` tile: `((left @ x) * twiddles) @ right`."""
    y = multiply(narrow(product(tables.left, split(x, tile)), tile), fetch(tables.twiddles))
    return narrow(product(split(y, tile), tables.right), tile)


@triton.jit
def transform_back(spectrum: "Complex", tables: Tables, tile: tl.constexpr) -> "Complex":
    """Undoes `transform`, returning `left_inverse @ ((spectrum @ conj(right)) * conj(twiddles))` in float32.

    Where the caller does not use the imaginary part, the compiler drops its products.
    """
    y = narrow(product(split(spectrum, tile), tables.right, CONJUGATE=True), tile)
    return product(tables.left_inverse, split(multiply_conjugate(y, fetch(tables.twiddles)), tile))


@triton.jit
def open_tables(tables: Tables, chunk: tl.tensor, tile: tl.constexpr) -> Tables:
    """Returns the tables for one chunk: their values if the tile is `resident`, and otherwise their addresses.

    Where products read shared memory, `right` is loaded too. It stays there, and takes no registers.
    """
    right = _matrix(tables.right, 0, tile.columns, tile.precise, tile.resident or tile.reads_shared, False)
    return _with_right(tables, chunk, right, tile)


@triton.jit
def open_again(tables: Tables, opened: Tables, chunk: tl.tensor, zero: tl.tensor, tile: tl.constexpr) -> Tables:
    """Returns tables equal to `opened`, whose addresses depend on `zero`. What was loaded is not loaded again."""
    right = opened.right if tile.reads_shared else _matrix(tables.right, zero, tile.columns, tile.precise, False, False)
    return opened if tile.resident else _with_right(tables, chunk + zero, right, tile)


@triton.jit
def _with_right(tables: Tables, chunk: tl.tensor, right: "Terms", tile: tl.constexpr) -> Tables:
    twiddles = table(tables.twiddles, chunk, tile.rows, tile.columns, tile.resident)
    return Tables(left_matrix(tables.left, chunk, tile), left_matrix(tables.left_inverse, chunk, tile), twiddles, right)


@triton.jit
def left_matrix(start: tl.tensor, index: tl.tensor, tile: tl.constexpr) -> "Terms":
    """Returns matrix number `index` of those that multiply a tile from the left."""
    return _matrix(start, index, tile.rows, tile.precise, tile.resident, tile.reads_shared)


@triton.jit
def _matrix(
    start: tl.tensor,
    index: tl.tensor,
    SIDE: tl.constexpr,
    PRECISE: tl.constexpr,
    LOAD: tl.constexpr,
    FRAGMENTS: tl.constexpr,
) -> "Terms":
    """Returns complex `(SIDE, SIDE)` matrix number `index`, with its remainder if `PRECISE`."""
    entries = (2 * index, 2 * index + 1) if PRECISE else (index,)
    return [table(start, entry, SIDE, SIDE, LOAD, FRAGMENTS) for entry in entries]


@triton.jit
def table(
    start: tl.tensor,
    index: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LOAD: tl.constexpr,
    FRAGMENTS: tl.constexpr = True,
) -> "Complex":
    """Returns entry `index` of an array of shape `(entries, 2, ROWS, COLUMNS)`, as real and imaginary parts.

    With `LOAD` they are values. Otherwise they are addresses, for `fetch` to load at each use. With `FRAGMENTS` each
    matrix is stored as `tables.in_fragments` orders it, and its addresses are `(loads, 1, values in a load)`.
    """
    if FRAGMENTS:
        # Each thread loads 128 bits at a time. The warps share the last axis: Triton 3.6 picks no other for them.
        A_LOAD: tl.constexpr = ROWS // 16 * 32 * 128 // start.dtype.element_ty.primitive_bitwidth
        offsets = tl.arange(0, ROWS * COLUMNS // A_LOAD)[:, None, None] * A_LOAD + tl.arange(0, A_LOAD)[None, None, :]
    else:
        offsets = tl.arange(0, ROWS)[:, None] * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    re = start + tl.cast(index, tl.int64) * (2 * ROWS * COLUMNS) + offsets
    parts = re, re + ROWS * COLUMNS
    return (_load_matrix(parts[0]), _load_matrix(parts[1])) if LOAD else parts


@triton.jit
def _load_matrix(pointers: tl.tensor) -> tl.tensor:
    values = tl.load(pointers)
    return _from_fragments(values) if len(pointers.shape) == 3 else values


@triton.jit
def _from_fragments(fragments: tl.tensor) -> tl.tensor:
    """Undoes `tables.in_fragments`. On NVIDIA no value moves, as each thread has loaded those that it needs."""
    VECTORS: tl.constexpr = fragments.shape[0]
    BLOCKS: tl.constexpr = 32 // fragments.dtype.primitive_bitwidth
    WARPS: tl.constexpr = fragments.shape[2] // (128 * BLOCKS)
    digits = tl.reshape(fragments, (VECTORS, WARPS, 8, 4, BLOCKS, 2, 2))
    return tl.reshape(tl.permute(digits, (1, 5, 2, 0, 4, 3, 6)), (WARPS * 16, VECTORS * BLOCKS * 8))


@triton.jit
def as_fragments(part: tl.tensor, pointers: tl.tensor) -> tl.tensor:
    """Rearranges a matrix to match `pointers`, which `table` gave."""
    BLOCKS: tl.constexpr = 32 // pointers.dtype.element_ty.primitive_bitwidth
    digits = tl.reshape(part, (part.shape[0] // 16, 2, 8, pointers.shape[0], BLOCKS, 4, 2))
    return tl.reshape(tl.permute(digits, (3, 0, 2, 5, 4, 1, 6)), pointers.shape)


@triton.jit
def fetch(parts: "Complex") -> "Complex":
    """Returns the values of a result of `table`, loading them if it holds addresses."""
    return _fetch_part(parts[0]), _fetch_part(parts[1])


@triton.jit
def _fetch_part(part: tl.tensor) -> tl.tensor:
    if part.dtype.is_ptr():
        tl.debug_barrier()  # or the compiler would keep the last load's values, and spill them
        part = _load_matrix(part)
    return part


@triton.jit
def narrow(z: "Complex", tile: tl.constexpr) -> "Complex":
    """Rounds `z` to float16, unless the tile is `precise`."""
    if not tile.precise:
        z = z[0].to(tl.float16), z[1].to(tl.float16)
        if tile.capability:  # this only copies values in pairs, but without it sm_90 spends a register on each value
            z = [tl.inline_asm_elementwise("mov.b32 $0, $1;", "=r,r", [part], tl.float16, True, 2) for part in z]
    return z


@triton.jit
def split(z: "Complex", tile: tl.constexpr) -> "Terms":
    """Turns `z` into float16 operands for `product`: its rounded value and, in a precise tile, the remainder."""
    high = [part.to(tl.float16) for part in z]
    return (high, [(part - part.to(tl.float16)).to(tl.float16) for part in z]) if tile.precise else (high,)


@triton.jit
def multiply(a: "Complex", b: "Complex") -> "Complex":
    """Returns the elementwise complex product `a * b`."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit
def multiply_conjugate(a: "Complex", b: "Complex") -> "Complex":
    """Returns the elementwise complex product `a * conj(b)`."""
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@triton.jit
def product(a: "Terms", b: "Terms", CONJUGATE: tl.constexpr = False) -> "Complex":
    """Returns the matrix product `a @ b`, or `a @ conj(b)`, leaving out the product of the two remainders."""
    re, im = None, None
    if len(a) == 2:
        re, im = _add_product(fetch(a[1]), b[0], re, im, CONJUGATE)
    high = fetch(a[0])
    if len(b) == 2:
        re, im = _add_product(high, b[1], re, im, CONJUGATE)
    return _add_product(high, b[0], re, im, CONJUGATE)


@triton.jit
def _add_product(a: "Complex", b: "Complex", re: tl.tensor, im: tl.tensor, CONJUGATE: tl.constexpr) -> "Complex":
    """Adds `a @ b`, or `a @ conj(b)`, to `(re, im)`. Minus signs go on `a`, the operand that lies in registers."""
    a_re, a_im = a
    b_re = _fetch_part(b[0])
    re, im = tl.dot(a_re, b_re, re), tl.dot(a_im, b_re, im)
    if len(b) == 2:
        b_im = _fetch_part(b[1])
        re, im = tl.dot(a_im if CONJUGATE else -a_im, b_im, re), tl.dot(-a_re if CONJUGATE else a_re, b_im, im)
    return re, im
