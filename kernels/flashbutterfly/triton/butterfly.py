"""The transform of a tile, as products with small DFT matrices.

A real signal of 2N points, modulo x^2N + 1, is the complex signal z[t] = x[t] + i x[t + N] modulo x^N - i. Its
spectrum is Z[f] = N^-1/2 sum_t z[t] exp(2πi (f + 1/4) t / N). Write t = d M + rest, for a digit d < r. Then a stage is

    y[j, rest] = exp(2πi j rest / (r M)) r^-1/2 sum_d z[d, rest] exp(2πi j d / r)

with j + 1/4 for j in the first stage. The later stages repeat this on `rest`. Each result stays where its inputs
were, so the spectrum ends in digit-reversed order, which the inverse undoes with no permutation.

Every product takes float16 operands and accumulates in float32. Matrices and twiddles are computed, not loaded.
"""

import math

import triton
import triton.language as tl

# Annotations quote these aliases: Triton resolves every name in a kernel, and refuses one that it cannot compile.
Complex = tuple[tl.tensor, tl.tensor]
Scaled = tuple[tl.tensor, tl.tensor, tl.tensor]  # real and imaginary parts, and a factor for each row

# Stages are unitary, so no value grows past _PEAK sqrt(2 points). That is within float16 up to 16K points.
_PEAK = tl.constexpr(256.0)
_LARGEST_MATRIX = tl.constexpr(64 * 64)
_PI = tl.constexpr(math.pi)
_TAYLOR = tl.constexpr(tuple((-1) ** (power // 2) / math.factorial(power) for power in range(14)))


@triton.jit
def multiply(re: tl.tensor, im: tl.tensor, other_re: tl.tensor, other_im: tl.tensor) -> "Complex":
    return re * other_re - im * other_im, re * other_im + im * other_re


@triton.jit
def transform(
    re: tl.tensor, im: tl.tensor, first_column: tl.tensor, tile: tl.constexpr, INVERSE: tl.constexpr
) -> "Scaled":
    """Runs the tile's stages. `im` is None for the zero half."""
    # Each row is scaled to the same peak, far from both ends of float16, whatever the input's own range.
    magnitude = tl.abs(re) if im is None else tl.maximum(tl.abs(re), tl.abs(im))
    peak = tl.max(tl.reshape(magnitude, (tile.rows, tile.points * tile.columns)), 1)
    scale = tl.maximum(peak, 1e-33)[:, None, None] / _PEAK
    re *= 1 / scale
    if im is not None:
        im *= 1 / scale
    DEPTH: tl.constexpr = tile.depth
    for index in tl.static_range(DEPTH):
        re, im = _stage(re, im, first_column, tile, tile.stage(DEPTH - 1 - index if INVERSE else index), INVERSE)
    return re, im, scale


@triton.jit
def _stage(
    re: tl.tensor,
    im: tl.tensor,
    first_column: tl.tensor,
    tile: tl.constexpr,
    stage: tl.constexpr,
    INVERSE: tl.constexpr,
) -> "Complex":
    TWIDDLED: tl.constexpr = stage.below * tile.step > 1
    re = _window_last(re, tile, stage)
    if im is not None:
        im = _window_last(im, tile, stage)
    if TWIDDLED:
        twiddle_re, twiddle_im = _twiddles(first_column, tile, stage)
    if TWIDDLED and INVERSE:
        re, im = multiply(re, im, twiddle_re, -twiddle_im)
    re, im = _dft(re, im, stage, INVERSE, tile.precise, 0, 1)
    if TWIDDLED and not INVERSE:
        re, im = multiply(re, im, twiddle_re, twiddle_im)
    return _window_back(re, tile, stage), _window_back(im, tile, stage)


@triton.jit
def _window_last(x: tl.tensor, tile: tl.constexpr, stage: tl.constexpr) -> tl.tensor:
    """The tile as lines of one window each."""
    x = tl.reshape(x, (tile.values // (stage.window * stage.below_window), stage.window, stage.below_window))
    return tl.reshape(tl.permute(x, (0, 2, 1)), (tile.values // stage.window, stage.window))


@triton.jit
def _window_back(x: tl.tensor, tile: tl.constexpr, stage: tl.constexpr) -> tl.tensor:
    x = tl.reshape(x, (tile.values // (stage.window * stage.below_window), stage.below_window, stage.window))
    return tl.reshape(tl.permute(x, (0, 2, 1)), (tile.rows, tile.points, tile.columns))


@triton.jit
def _twiddles(first_column: tl.tensor, tile: tl.constexpr, stage: tl.constexpr) -> "Complex":
    line, place = tl.arange(0, tile.values // stage.window)[:, None], tl.arange(0, stage.window)[None, :]
    below = place % stage.digit_stride * stage.below_window + line % stage.below_window
    rest = below // tile.columns * tile.step + below % tile.columns + first_column
    frequency = place // stage.digit_stride % stage.radix + stage.shift
    return _root_of_unity(frequency * (tile.columns / (stage.radix * stage.below * tile.step)) * rest, tile.precise)


@triton.jit
def _dft(
    re: tl.tensor,
    im: tl.tensor,
    stage: tl.constexpr,
    INVERSE: tl.constexpr,
    PRECISE: tl.constexpr,
    FIRST: tl.constexpr,
    EVERY: tl.constexpr,
) -> "Complex":
    """Places FIRST, FIRST + EVERY, ... of each line's product with the stage's matrix."""
    if stage.window * stage.window // EVERY > _LARGEST_MATRIX:  # the whole matrix would not fit on chip
        even_re, even_im = _dft(re, im, stage, INVERSE, PRECISE, FIRST, 2 * EVERY)
        odd_re, odd_im = _dft(re, im, stage, INVERSE, PRECISE, FIRST + EVERY, 2 * EVERY)
        out_re, out_im = tl.interleave(even_re, odd_re), tl.interleave(even_im, odd_im)
    else:
        source, target = (
            tl.arange(0, stage.window)[:, None],
            FIRST + EVERY * tl.arange(0, stage.window // EVERY)[None, :],
        )
        if INVERSE:
            cos, minus_sin = _dft_matrix(target, source, stage, PRECISE)
            sin = -minus_sin
        else:
            cos, sin = _dft_matrix(source, target, stage, PRECISE)
        out_re, out_im = _dot(re, cos, None, PRECISE), _dot(re, sin, None, PRECISE)
        if im is not None:
            out_re, out_im = _dot(im, -sin, out_re, PRECISE), _dot(im, cos, out_im, PRECISE)
    return out_re, out_im


@triton.jit
def _dft_matrix(time: tl.tensor, frequency: tl.tensor, stage: tl.constexpr, PRECISE: tl.constexpr) -> "Complex":
    time_digit = time // stage.digit_stride % stage.radix
    frequency_digit = frequency // stage.digit_stride % stage.radix
    turns = (time_digit * frequency_digit % stage.radix + stage.shift * time_digit) * (1 / stage.radix)
    cos, sin = _root_of_unity(tl.where(turns < 1, turns, turns - 1), PRECISE)
    same_other_digits = (time ^ frequency) == (time_digit ^ frequency_digit) * stage.digit_stride
    weight = tl.where(same_other_digits, stage.radix**-0.5, 0.0)
    return weight * cos, weight * sin


@triton.jit
def _dot(x: tl.tensor, matrix: tl.tensor, total: tl.tensor, PRECISE: tl.constexpr) -> tl.tensor:
    """total + x @ matrix. A float16 and its float16 remainder hold 22 bits between them."""
    x_high, matrix_high = x.to(tl.float16), matrix.to(tl.float16)
    if PRECISE:
        total = tl.dot((x - x_high).to(tl.float16), matrix_high, total)
        total = tl.dot(x_high, (matrix - matrix_high).to(tl.float16), total)
    return tl.dot(x_high, matrix_high, total)


@triton.jit
def _root_of_unity(turns: tl.tensor, PRECISE: tl.constexpr) -> "Complex":
    """exp(2πi turns) for turns in [0, 1], by doubling an angle within ±π/2. `tl.sin` pays for any range."""
    TERMS: tl.constexpr = 7 if PRECISE else 5
    angle = turns * _PI - _PI / 2
    square = angle * angle
    cos = square * _TAYLOR[2 * TERMS - 2] + _TAYLOR[2 * TERMS - 4]
    sin = square * _TAYLOR[2 * TERMS - 1] + _TAYLOR[2 * TERMS - 3]
    for power in tl.static_range(2 * TERMS - 6, -1, -2):
        cos = cos * square + _TAYLOR[power]
        sin = sin * square + _TAYLOR[power + 1]
    sin *= angle
    return sin * sin - cos * cos, -2 * sin * cos
