"""The four kernels that serve every size. Capitals are spectra, and the transforms are unitary.

A transform that fits on chip is one launch of `convolve`. A longer one is `to_spectrum` on outer tiles, `convolve`
on each chunk, and `from_spectrum` on outer tiles.
"""

import triton
import triton.language as tl

from flashbutterfly.triton.butterfly import multiply, transform
from flashbutterfly.triton.memory import (
    Input,
    Packed,
    Place,
    first_column,
    load_input,
    load_packed,
    load_spectrum,
    locate,
    store_packed,
    store_results,
)


@triton.jit(do_not_specialize=["batch"])
def to_spectrum(source: "Input", target: Packed, batch: tl.tensor, channels: tl.tensor, tile: tl.constexpr) -> None:
    """The first of three passes. It also makes the kernel's spectrum."""
    place = locate(batch, channels, tile)
    re, im = load_input(source, place, tile)
    re, im, scale = transform(re, im, first_column(place, tile), tile, False)
    store_packed(target, place, re, im, scale, tile)


@triton.jit(do_not_specialize=["batch"])
def convolve(
    source: "Input",
    kernel: Packed,
    targets: tl.tuple,
    batch: tl.tensor,
    channels: tl.tensor,
    tile: tl.constexpr,
    TRANSPOSED: tl.constexpr,
) -> None:
    """Y = sqrt(N) X K, or with conj(K) for the gradient of x."""
    place = locate(batch, channels, tile)
    re, im = load_input(source, place, tile)
    re, im, signal_scale = transform(re, im, 0, tile, False)
    kernel_re, kernel_im, kernel_scale = load_spectrum(kernel, place, tile)
    re, im = multiply(re, im, kernel_re, -kernel_im if TRANSPOSED else kernel_im)
    re, im, scale = transform(re, im, 0, tile, True)
    store_results(targets, place, re, im, scale * tile.size**0.5 * kernel_scale * signal_scale, tile)


@triton.jit(do_not_specialize=["entries", "batch"])
def correlate(
    gradient: "Input",
    signal: "Input",
    entries: tl.tensor,
    targets: tl.tuple,
    batch: tl.tensor,
    channels: tl.tensor,
    tile: tl.constexpr,
) -> None:
    """dK = sqrt(N) sum of dY conj(X). Each of `batch` programs sums its share of the `entries`, with no atomics."""
    place = locate(batch, channels, tile)
    total_re = tl.full((tile.rows, tile.points, tile.columns), 0.0, tl.float32)
    total_im = total_re
    entry = place.entry
    while entry < entries:
        here = Place(entry, place.channel, channels, place.piece)
        dy_re, dy_im = load_input(gradient, here, tile)
        dy_re, dy_im, dy_scale = transform(dy_re, dy_im, 0, tile, False)
        x_re, x_im = load_input(signal, here, tile)
        x_re, x_im, x_scale = transform(x_re, x_im, 0, tile, False)
        product_re, product_im = multiply(dy_re, dy_im, x_re, -x_im)
        total_re += product_re * (dy_scale * x_scale)
        total_im += product_im * (dy_scale * x_scale)
        entry += batch
    re, im, scale = transform(total_re, total_im, 0, tile, True)
    store_results(targets, place, re, im, scale * tile.size**0.5, tile)


@triton.jit(do_not_specialize=["batch"])
def from_spectrum(source: Packed, targets: tl.tuple, batch: tl.tensor, channels: tl.tensor, tile: tl.constexpr) -> None:
    """The last of three passes."""
    place = locate(batch, channels, tile)
    re, im = load_packed(source, place, tile)
    re, im, scale = transform(re, im, first_column(place, tile), tile, True)
    store_results(targets, place, re, im, scale, tile)
