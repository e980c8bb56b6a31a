"""Moves tiles between the chip and global memory. Every offset is 64-bit."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from flashbutterfly.triton.butterfly import Complex, Scaled


class Strided(NamedTuple):
    """A `(batch, channels, length)` tensor."""

    data: Any
    batch_stride: int
    channel_stride: int
    time_stride: int


class Signal(NamedTuple):
    """Real values and their gate. Point t of a transform of N points is x[t] + i x[t + N]."""

    tensor: Strided
    gate: Strided | None
    length: int
    upper_length: int | None  # of x[N:]. None for the zero half, which is then never loaded, computed or stored


class Packed(NamedTuple):
    """What one pass leaves for the next: complex values in float16's range, and a scale for each row of a tile."""

    data: Any  # (batch, channels, 2, size)
    scales: Any  # (batch, channels, pieces)
    pieces: Any  # a constant: tiles a row, in the pass that wrote it


Input = Signal | Packed


class Place(NamedTuple):
    """Where a program's tile lies."""

    entry: Any  # of the batch
    channel: Any  # (rows, 1, 1)
    channels: Any
    piece: Any


@triton.jit
def locate(batch: tl.tensor, channels: tl.tensor, tile: tl.constexpr) -> Place:
    """Neighbouring programs differ in their batch entry, so that they find the kernel's spectrum in the cache."""
    program = tl.program_id(0)
    first_channel = (program // batch // tile.pieces).to(tl.int64) * tile.rows
    channel = first_channel + tl.arange(0, tile.rows)[:, None, None]
    return Place((program % batch).to(tl.int64), channel, channels, program // batch % tile.pieces)


@triton.jit
def first_column(place: Place, tile: tl.constexpr) -> tl.tensor:
    return place.piece * tile.columns if tile.step > 1 else 0


@triton.jit
def _times(place: Place, tile: tl.constexpr) -> tl.tensor:
    within = tl.arange(0, tile.points)[None, :, None] * tile.step + tl.arange(0, tile.columns)[None, None, :]
    return place.piece * tile.piece_stride + within


@triton.jit
def _pointers(tensor: Strided, place: Place, time: tl.tensor) -> tl.tensor:
    row = tensor.data + place.entry * tensor.batch_stride + place.channel * tensor.channel_stride
    return row + time.to(tl.int64) * tensor.time_stride


@triton.jit
def _load_part(signal: Signal, place: Place, time: tl.tensor) -> tl.tensor:
    mask = (place.channel < place.channels) & (time < signal.length)
    part = tl.load(_pointers(signal.tensor, place, time), mask, 0.0).to(tl.float32)
    if signal.gate is not None:
        part *= tl.load(_pointers(signal.gate, place, time), mask, 0.0).to(tl.float32)
    return part


@triton.jit
def _store_part(signal: Signal, place: Place, time: tl.tensor, part: tl.tensor) -> None:
    mask = (place.channel < place.channels) & (time < signal.length)
    if signal.gate is not None:
        part *= tl.load(_pointers(signal.gate, place, time), mask, 0.0).to(tl.float32)
    tl.store(_pointers(signal.tensor, place, time), part, mask)


@triton.jit
def store_signal(
    signal: Signal, place: Place, re: tl.tensor, im: tl.tensor, scale: tl.tensor, tile: tl.constexpr
) -> None:
    _store_part(signal, place, _times(place, tile), re * scale)
    if signal.upper_length is not None:
        _store_part(signal, place, _times(place, tile) + tile.size, im * scale)


@triton.jit
def _load_unscaled(packed: Packed, place: Place, tile: tl.constexpr) -> "Complex":
    row, mask = place.entry * place.channels + place.channel, place.channel < place.channels
    pointers = packed.data + row * (2 * tile.size) + _times(place, tile)
    return tl.load(pointers, mask, 0.0).to(tl.float32), tl.load(pointers + tile.size, mask, 0.0).to(tl.float32)


@triton.jit
def load_spectrum(packed: Packed, place: Place, tile: tl.constexpr) -> "Scaled":
    """The kernel's spectrum, which tiles of this same shape wrote, and its scale."""
    re, im = _load_unscaled(packed, Place(0, place.channel, place.channels, place.piece), tile)
    return (
        re,
        im,
        tl.load(packed.scales + place.channel * tile.pieces + place.piece, place.channel < place.channels, 0.0),
    )


@triton.jit
def load_packed(packed: Packed, place: Place, tile: tl.constexpr) -> "Complex":
    """The pass before cut each row the other way, so its tiles share out this tile's points evenly."""
    re, im = _load_unscaled(packed, place, tile)
    row = place.entry * place.channels + place.channel
    pieces = tl.arange(0, packed.pieces)[None, :, None]
    scales = tl.load(packed.scales + row * packed.pieces + pieces, place.channel < place.channels, 0.0)
    scales = tl.broadcast_to(scales, (tile.rows, packed.pieces, tile.points * tile.columns // packed.pieces))
    scales = tl.reshape(scales, (tile.rows, tile.points, tile.columns))
    return re * scales, im * scales


@triton.jit
def store_packed(
    packed: Packed, place: Place, re: tl.tensor, im: tl.tensor, scale: tl.tensor, tile: tl.constexpr
) -> None:
    row, mask = place.entry * place.channels + place.channel, place.channel < place.channels
    pointers = packed.data + row * (2 * tile.size) + _times(place, tile)
    tl.store(pointers, re, mask)
    tl.store(pointers + tile.size, im, mask)
    tl.store(packed.scales + row * tile.pieces + place.piece, scale, mask)


@triton.jit
def load_input(source: "Any", place: Place, tile: tl.constexpr) -> "Complex":
    """A chunk comes from the first pass. Any other tile comes from a signal."""
    if tile.is_chunk:
        re, im = load_packed(source, place, tile)
    else:
        re, im = _load_part(source, place, _times(place, tile)), None
        if source.upper_length is not None:
            im = _load_part(source, place, _times(place, tile) + tile.size)
    return re, im


@triton.jit
def store_results(
    targets: tl.tuple, place: Place, re: tl.tensor, im: tl.tensor, scale: tl.tensor, tile: tl.constexpr
) -> None:
    """A chunk goes on to the last pass. Any other tile goes to signals."""
    for index in tl.static_range(len(targets)):
        if tile.is_chunk:
            store_packed(targets[index], place, re, im, scale, tile)
        else:
            store_signal(targets[index], place, re, im, scale, tile)
