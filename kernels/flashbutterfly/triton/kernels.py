"""The Triton kernels of the FFT convolution.

`convolve` and `differentiate` do all the work on a row that fits a tile, on the windows of a row whose kernel is short,
and on the chunks that `outer_pass` cuts from any other. To them, a chunk is one more channel.

In the pseudocode, capitals are spectra, `fft` and `ifft` are unitary, and N is the whole transform's number of complex
points. A tile holds M = rows × columns of them. `pack` makes 2M real values into the complex tile `x[t] + i x[t + M]`,
and `unpack` undoes that. Without `UPPER`, the upper M values are neither loaded nor stored. Loads and stores apply a
signal's gate, and scale each tile into float16's range and back; the pseudocode leaves that out.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from flashbutterfly.triton.butterfly import (
    as_fragments,
    fetch,
    left_matrix,
    multiply,
    multiply_conjugate,
    narrow,
    open_again,
    open_tables,
    product,
    split,
    table,
    transform,
    transform_back,
)
from flashbutterfly.triton.loops import loop_condition
from flashbutterfly.triton.memory import (
    COUNTS,
    PEAK,
    Place,
    Signal,
    load,
    load_complex,
    locate,
    own_tile,
    place_rows,
    prefetch,
    reciprocal,
    row_of_each_run,
    scale_of,
    store,
    store_complex,
)
from flashbutterfly.triton.tables import Tables

_HEADROOM = tl.constexpr(2.0**-14)  # keeps the product of two spectra within float16


class Spectrum(NamedTuple):
    """The spectrum of a convolution kernel: `sqrt(N) K = data * scales`, where `data` peaks just under 1."""

    data: Any  # (channels, 2, rows, columns), each matrix in the order of `tables.in_fragments`
    scales: Any  # (channels,)


class Overlap(NamedTuple):
    """The spacing of overlap-save windows.

    Window `w` gives the results from time `w * hop` to `(w + 1) * hop`, and begins to read `lead` times before them.
    """

    lead: int
    hop: int


@triton.jit
def _root_of_size(chunks: tl.tensor, tile: tl.constexpr) -> tl.tensor:
    """Returns sqrt(N)."""
    return tl.sqrt(tl.cast(chunks, tl.float32) * tile.values)


@triton.jit
def _tile_at(entry: tl.tensor, channel: tl.tensor, start: tl.tensor, tile: tl.constexpr) -> Place:
    return place_rows(entry, channel, 0, start + row_of_each_run(tile) * tile.width, tile)


@triton.jit
def _start_of(step: tl.tensor, channel: tl.tensor, windows: tl.tensor, overlap: Overlap) -> Place:
    """Returns the place of the first value that a step of the loop over windows reads."""
    entry, start = step // windows, step % windows * overlap.hop - overlap.lead
    return Place(entry.to(tl.int64), channel.to(tl.int64), tl.full((), 1, tl.int1), start)


@triton.jit(do_not_specialize=COUNTS)
def to_spectrum(taps: Signal, kernel: Spectrum, tables: Tables, chunks: tl.tensor, tile: tl.constexpr) -> None:
    """Transforms the convolution's kernel, `taps`, of shape `(1, channels, at most 2M)`.

    One program takes one channel:

        K = sqrt(N) * fft(pack(taps[0, channel]))                         # complex (rows, columns)
        kernel.scales[channel] = the power of two just above the peak of K
        kernel.data[channel] = K / kernel.scales[channel]                 # (2, rows, columns)
    """
    channel = tl.program_id(0)
    k, scale = load_complex(taps, _tile_at(channel * 0, channel, 0, tile), 0, taps.length, tile.values, tile, True)
    spectrum = transform(k, open_tables(tables, channel % chunks, tile), tile)
    re, im = [part.to(tl.float32) * _root_of_size(chunks, tile) for part in spectrum]
    rescale = scale_of(tl.maximum(tl.abs(re), tl.abs(im)), 1.0)
    pointers = table(kernel.data, channel, tile.rows, tile.columns, False)
    tl.store(pointers[0], as_fragments(re * reciprocal(rescale), pointers[0]))
    tl.store(pointers[1], as_fragments(im * reciprocal(rescale), pointers[1]))
    tl.store(kernel.scales + channel, scale * rescale)


@triton.jit(do_not_specialize=COUNTS)
def convolve(
    signal: Signal,
    kernel: Spectrum,
    targets: tl.tuple,
    tables: Tables,
    overlap: Overlap,
    chunks: tl.tensor,
    windows: tl.tensor,
    steps: tl.tensor,
    shares: tl.tensor,
    tile: tl.constexpr,
    UPPER: tl.constexpr,
    CONJUGATE: tl.constexpr,
) -> None:
    """Convolves `signal`, `(batch, channels, length)`, with a kernel that `to_spectrum` has transformed.

    A channel has `steps = batch * windows` windows, which are dealt out to `shares` programs. One program computes:

        K = kernel[channel]                                               # complex (rows, columns), times sqrt(N)
        for step in range(share, steps, shares):
            entry, begin = step // windows, step % windows * hop
            X = fft(pack(signal[entry, channel, begin - lead :][: 2 * M]))
            z = unpack(ifft(X * K))                                       # (2M,)
            for target in targets:
                target[entry, channel, begin : begin + hop] = z[lead : lead + hop]

    With `CONJUGATE` it multiplies by `conj(K)`, which reverses the kernel, as the input's gradient needs.
    """
    channel = tl.program_id(0) // shares
    chunk_tables = open_tables(tables, channel % chunks, tile)
    k, k_scale = table(kernel.data, channel, tile.rows, tile.columns, tile.resident), tl.load(kernel.scales + channel)
    step = tl.program_id(0) % shares
    # From a `for`, Triton would hoist every product's tensor memory, and together they exceed a B200's.
    while loop_condition(step < steps, disable_licm=not tile.resident):
        begin = step % windows * overlap.hop
        place = _tile_at(step // windows, channel, begin - overlap.lead, tile)
        if tile.prefetches:  # few programs fit a multiprocessor, too few to hide each other's waits
            prefetch(targets[0], _start_of(step, channel, windows, overlap), tile.values << UPPER, ONLY_GATE=True)
            ahead = _start_of(tl.minimum(step + shares, steps - 1), channel, windows, overlap)
            prefetch(signal, ahead, tile.values << UPPER)
        x, scale = load_complex(signal, place, 0, signal.length, tile.values, tile, UPPER)
        spectrum = transform(x, chunk_tables, tile)
        spectrum = multiply_conjugate(spectrum, fetch(k)) if CONJUGATE else multiply(spectrum, fetch(k))
        z = transform_back(spectrum, chunk_tables, tile)
        store_complex(targets, place, begin, begin + overlap.hop, tile.values, z, scale * k_scale, tile, UPPER)
        step = step + shares if tile.loops else steps


@triton.jit(do_not_specialize=COUNTS)
def differentiate(
    signal: Signal,
    gradient: Signal,
    kernel: Spectrum,
    z_targets: tl.tuple,
    dx_targets: tl.tuple,
    sums: tl.tensor,
    tables: Tables,
    overlap: Overlap,
    chunks: tl.tensor,
    windows: tl.tensor,
    steps: tl.tensor,
    shares: tl.tensor,
    tile: tl.constexpr,
    UPPER: tl.constexpr,
) -> None:
    """Computes the backward pass from `signal` (x) and `gradient` (dz), both `(batch, channels, length)`.

    The windows are dealt out as in `convolve`. One program computes, on complex `(rows, columns)` tiles:

        K, total = kernel[channel], 0
        for step in range(share, steps, shares):
            X, dZ = fft(pack(this window of signal)), fft(pack(this window of gradient))
            z_targets[window] = unpack(ifft(X * K))                       # z again, for the gradient of `out_gate`
            total += dZ * conj(X)
            dx_targets[window] = unpack(ifft(dZ * conj(K)))
        sums[channel, share] = total                                      # (2, rows, columns)

    Each program has its own part of `sums`, so no atomics are needed. The sum must count each time once, so dz is read
    without a window's margins. dx needs those, so where windows have margins the caller leaves dx to `convolve`.
    """
    channel, share = tl.program_id(0) // shares, tl.program_id(0) % shares
    opened, k_scale = open_tables(tables, channel % chunks, tile), tl.load(kernel.scales + channel)
    # With no z to compute, the largest resident tile would spill registers, so it holds less.
    TIGHT: tl.constexpr = tile.values == 1024 and len([target.length for target in z_targets]) == 0
    kept = table(kernel.data, channel, tile.rows, tile.columns, tile.resident and not TIGHT)
    KEEPS_SUM: tl.constexpr = tile.resident and not (TIGHT and (UPPER or signal.scales is not None))
    total_re = tl.full((tile.rows, tile.columns), 0.0, tl.float32)
    total_im = total_re
    step = share
    while loop_condition(step < steps, disable_licm=not tile.resident):
        begin = step % windows * overlap.hop
        end = tl.minimum(begin + overlap.hop, signal.length)
        # The compiler cannot tell that this is zero. So it computes addresses anew, and keeps no registers for them.
        zero = step >> 31
        chunk_tables = open_again(tables, opened, channel % chunks, zero, tile)
        k = kept if tile.resident else table(kernel.data, channel + zero, tile.rows, tile.columns, False)
        place = _tile_at(step // windows, channel + zero, begin - overlap.lead, tile)
        if tile.prefetches:
            prefetch(gradient, _start_of(step, channel + zero, windows, overlap), tile.values << UPPER)
            ahead = _start_of(tl.minimum(step + shares, steps - 1), channel + zero, windows, overlap)
            prefetch(signal, ahead, tile.values << UPPER)
        x, x_scale = load_complex(signal, place, 0, signal.length, tile.values, tile, UPPER)
        x_spectrum = transform(x, chunk_tables, tile)
        z = transform_back(multiply(x_spectrum, fetch(k)), chunk_tables, tile)
        store_complex(z_targets, place, begin, end, tile.values, z, x_scale * k_scale, tile, UPPER)

        dz, dz_scale = load_complex(gradient, place, begin, end, tile.values, tile, UPPER)
        dz_spectrum = transform(dz, chunk_tables, tile)
        if sums is not None:
            term = multiply_conjugate(dz_spectrum, (x_spectrum[0] * _HEADROOM, x_spectrum[1] * _HEADROOM))
            weight = x_scale * dz_scale * (1 / _HEADROOM)
            if KEEPS_SUM:
                total_re, total_im = total_re + term[0] * weight, total_im + term[1] * weight
            else:  # the registers have no room for the running sum, so it waits in `sums`, in the cache
                sum_pointers = table(sums, tl.program_id(0) + zero, tile.rows, tile.columns, False)
                has_sum = tl.full(sum_pointers[0].shape, step, tl.int32) > share
                for part in tl.static_range(2):
                    tl.debug_barrier()
                    added = as_fragments(term[part] * weight, sum_pointers[part])
                    tl.store(sum_pointers[part], added + tl.load(sum_pointers[part], has_sum, 0.0))

        dx = transform_back(multiply_conjugate(dz_spectrum, fetch(k)), chunk_tables, tile)
        store_complex(dx_targets, place, begin, end, tile.values, dx, dz_scale * k_scale, tile, UPPER)
        step += shares

    if sums is not None and KEEPS_SUM:
        sum_pointers = table(sums, tl.program_id(0), tile.rows, tile.columns, False)
        tl.store(sum_pointers[0], as_fragments(total_re, sum_pointers[0]))
        tl.store(sum_pointers[1], as_fragments(total_im, sum_pointers[1]))


@triton.jit(do_not_specialize=COUNTS)
def from_spectrum(sums: tl.tensor, taps: Signal, tables: Tables, chunks: tl.tensor, tile: tl.constexpr) -> None:
    """Turns the sums of `differentiate`, once added over the shares, into the gradient of the convolution's kernel.

    One program takes one channel:

        dK = sqrt(N) * sums[channel]                                      # complex (rows, columns)
        taps[0, channel] = unpack(ifft(dK))                               # (2M,), cut to the length of `taps`
    """
    channel = tl.program_id(0)
    re, im = table(sums, channel, tile.rows, tile.columns, True)
    scale = scale_of(tl.maximum(tl.abs(re), tl.abs(im)), PEAK)
    spectrum = narrow((re * reciprocal(scale), im * reciprocal(scale)), tile)
    dk = transform_back(spectrum, open_tables(tables, channel % chunks, tile), tile)
    place = _tile_at(channel * 0, channel, 0, tile)
    store_complex((taps,), place, 0, taps.length, tile.values, dk, scale * _root_of_size(chunks, tile), tile, True)


@triton.jit(do_not_specialize=COUNTS)
def outer_pass(
    source: Signal,
    targets: tl.tuple,
    matrices: tl.tensor,
    channels: tl.tensor,
    chunk_size: tl.tensor,
    copy_bits: tl.tensor,
    chunks: tl.tensor,
    groups: tl.tensor,
    pieces: tl.tensor,
    tile: tl.constexpr,
    UPPER: tl.constexpr,
    INVERSE: tl.constexpr,
) -> None:
    """Cuts each row into `radix` chunks by one step of the transform or, with `INVERSE`, joins the chunks again.

    A row of `size = radix * chunk_size` complex points is seen as a `(radix, chunk_size)` matrix. One program takes
    some of its columns `t`, for one batch entry and one channel, or a group of channels if the tile lies across them:

        x = (row[:size] + i * row[size:]).view(radix, chunk_size)[:, t]   # complex (radix, len(t))
        y = matrices[channel % chunks] @ x                                # (radix, radix) @ (radix, len(t))
        target.view(radix, 2, chunk_size)[:, :, t] = y                    # each chunk's real, then imaginary parts

    `INVERSE` loads the second layout and stores the first. Earlier passes have cut each original row into `chunks`
    rows, and each of those has its own matrix. A radix below the tile's rows fills them with `2**copy_bits` copies of
    the matrix, each for other columns.
    """
    entry, piece, group = locate(groups, pieces)
    row, radix = row_of_each_run(tile), tile.rows >> copy_bits  # a small radix's matrix is repeated in the tile
    digit = row >> copy_bits
    time_in_chunk = (((piece - digit) << copy_bits) + row) * tile.width
    in_row = place_rows(entry, group, channels, digit * chunk_size + time_in_chunk, tile)
    in_chunks = place_rows(entry, group, channels, digit * 2 * chunk_size + time_in_chunk, tile)
    size, dft = radix * chunk_size, left_matrix(matrices, group % chunks, tile)
    if INVERSE:
        z, scale = load_complex(source, in_chunks, 0, source.length, chunk_size, tile, True)
        store_complex(targets, in_row, 0, 2 * size, size, product(dft, split(z, tile)), scale, tile, UPPER)
    else:
        x, scale = load_complex(source, in_row, 0, source.length, size, tile, UPPER)
        store_complex(targets, in_chunks, 0, 2 * size, chunk_size, product(dft, split(x, tile)), scale, tile, True)


@triton.jit(do_not_specialize=COUNTS)
def restage(
    source: Signal, targets: tl.tuple, channels: tl.tensor, groups: tl.tensor, pieces: tl.tensor, tile: tl.constexpr
) -> None:
    """Copies a gated `(batch, channels, length)` signal from rows with any strides to dense, scaled rows, or back.

    One program copies one tile, which covers some channels `c` and times `t` of a batch entry `b`:

        values = source[b, c, t] * source.gate[b, c, t]                   # (runs, channels, RUN)
        going to dense rows:  scale = a power of two for each channel, which brings its values to just under PEAK
                              target[b, c, t], target.scales[b, c, t // RUN] = values / scale, scale
        coming back:          target[b, c, t] = values * source.scales[b, c, t // RUN] * target.gate[b, c, t]
    """
    place = own_tile(channels, groups, pieces, tile)
    values, scale = load(source, place, 0, source.length), 1.0
    if source.scales is None:
        scale = scale_of(tl.abs(values), PEAK, tile.across)
        values *= reciprocal(scale)
    store(targets, place, 0, targets[0].length, values, scale)
