"""Moves tiles between the chip and global memory, and scales them into float16's range. Every offset is 64-bit.

In memory a tile is `(runs, channels, RUN)` values, where a run is 16 neighbouring times of one channel. All the runs of
a channel lie along one axis: given two, Triton 3.6 would deal neighbouring threads values that are far apart.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from flashbutterfly.operands import Gradients, Operands
from flashbutterfly.triton import tiles
from flashbutterfly.triton.butterfly import Complex

# Triton would compile again for 1 and for multiples of 16, which gains nothing for these arguments.
COUNTS = ["chunks", "windows", "steps", "shares", "pieces", "groups", "copy_bits", "past", "future"]
RUN = tl.constexpr(tiles.RUN)
# Stages are unitary, and a kernel's spectrum is scaled to 1. So no value passes 2 PEAK sqrt(points) = 32,768.
PEAK = tl.constexpr(256.0)


class Strided(NamedTuple):
    """A `(batch, channels, length)` tensor, as a pointer and strides."""

    data: Any
    batch_stride: int
    channel_stride: int
    time_stride: int


class Signal(NamedTuple):
    """Rows of real values, which read as zero outside their length.

    A caller's tensor may have a gate, which multiplies each value as it is loaded or stored. An intermediate buffer
    has scales instead, which keep its stored values in float16's range.
    """

    tensor: Strided
    length: int
    gate: Strided | None = None
    scales: Any = None  # a power of two for each run, in bfloat16


Signals = tuple[Signal, ...]


def as_signal(values: torch.Tensor, gate: torch.Tensor | None = None, scales: torch.Tensor | None = None) -> Signal:
    """Wraps a `(batch, channels, length)` tensor, with its gate or scales, as a kernel argument."""
    strided_gate = None if gate is None else Strided(gate, *gate.stride())
    return Signal(Strided(values, *values.stride()), values.shape[-1], strided_gate, scales)


def gradient_targets(operands: Operands, grad_y: torch.Tensor, grads: Gradients) -> tuple[Signals, Signals]:
    """Returns the targets for z, the output before its gate, and those for dx, the gradient of the gated input.

    Each target's gate turns the stored value into a gradient: `d out_gate = dy z`, `du = in_gate dx` and
    `d in_gate = u dx`.
    """

    def wanted(*pairs: tuple[torch.Tensor | None, torch.Tensor | None]) -> Signals:
        """Makes a target of each `(gradient, gate)` pair whose gradient is wanted."""
        return tuple(as_signal(result, gate) for result, gate in pairs if result is not None)

    return wanted((grads.out_gate, grad_y)), wanted((grads.u, operands.in_gate), (grads.in_gate, operands.u))


class Place(NamedTuple):
    """The position of a tile in a signal: the batch entry, channel and first time of each run."""

    entry: Any  # of the batch
    channel: Any
    is_live: Any  # false past the last channel
    start: Any  # each run's first time, (runs, 1, 1)


@triton.jit
def row_of_each_run(tile: tl.constexpr) -> tl.tensor:
    """Returns the row of the tile in which each of a channel's runs lies."""
    return tl.arange(0, tile.rows * tile.width // RUN) // (tile.width // RUN)


@triton.jit
def place_rows(
    entry: tl.tensor, group: tl.tensor, channels: tl.tensor, row_starts: tl.tensor, tile: tl.constexpr
) -> Place:
    """Returns the place of a tile whose rows begin at the times `row_starts`, given as `row_of_each_run` lists them.

    The tile's first channel is `group * tile.channels`.
    """
    start = (row_starts + tl.arange(0, row_starts.shape[0]) % (tile.width // RUN) * RUN)[:, None, None]
    if tile.across:
        channel = group.to(tl.int64) * tile.channels + tl.arange(0, tile.channels)[None, :, None]
        place = Place(entry.to(tl.int64), channel, channel < channels, start)
    else:
        place = Place(entry.to(tl.int64), group.to(tl.int64), tl.full((), 1, tl.int1), start)
    return place


@triton.jit
def locate(groups: tl.tensor, pieces: tl.tensor) -> "Any":
    """Returns this program's batch entry, piece of the length, and group of channels."""
    program = tl.program_id(0)
    return program // groups // pieces, program // groups % pieces, program % groups


@triton.jit
def own_tile(channels: tl.tensor, groups: tl.tensor, pieces: tl.tensor, tile: tl.constexpr) -> Place:
    """Returns the place of this program's tile, in a launch with one program for each tile."""
    entry, piece, group = locate(groups, pieces)
    return place_rows(entry, group, channels, (piece * tile.rows + row_of_each_run(tile)) * tile.width, tile)


@triton.jit
def later(place: Place, by: tl.tensor) -> Place:
    """Returns the same place, `by` time steps later."""
    return Place(place.entry, place.channel, place.is_live, place.start + by)


@triton.jit
def _mask(place: Place, time: tl.tensor, begin: tl.tensor, end: tl.tensor) -> tl.tensor:
    return (time >= begin) & (time < end) & place.is_live


@triton.jit
def _pointers(tensor: Strided, place: Place, time: tl.tensor) -> tl.tensor:
    row = tensor.data + place.entry * tensor.batch_stride + place.channel * tensor.channel_stride
    return row + time.to(tl.int64) * tensor.time_stride


@triton.jit
def _scale_pointers(signal: Signal, place: Place) -> tl.tensor:
    row = place.entry * signal.tensor.batch_stride + place.channel * signal.tensor.channel_stride
    return signal.scales + (row >> 4) + (place.start >> 4)  # in runs


@triton.jit
def load(signal: Signal, place: Place, begin: tl.tensor, end: tl.tensor) -> tl.tensor:
    """Loads a tile in float32, multiplied by the signal's gate and scales.

    Times outside `[begin, end)` read as zero. That range must lie within the signal.
    """
    time = place.start + tl.arange(0, RUN)[None, None, :]
    mask, scales = _mask(place, time, begin, end), 1.0
    if signal.scales is not None:  # these come first, as Triton gives a product the layout of its last load
        scales = tl.load(_scale_pointers(signal, place), _mask(place, place.start, begin, end), 0.0).to(tl.float32)
    values = tl.load(_pointers(signal.tensor, place, time), mask, 0.0).to(tl.float32) * scales
    if signal.gate is not None:
        values *= tl.load(_pointers(signal.gate, place, time), mask, 0.0).to(tl.float32)
    return values


@triton.jit
def prefetch(signal: Signal, place: Place, values: tl.constexpr, ONLY_GATE: tl.constexpr = False) -> None:
    """Starts to bring so many values of a dense row and of its gate into an NVIDIA GPU's cache, and does not wait.

    They begin at `place.start`, which here is a single time.
    """
    time = tl.minimum(tl.maximum(place.start + tl.arange(0, values // 32) * 32, 0), signal.length - 1)
    if not ONLY_GATE:
        _prefetch(_pointers(signal.tensor, place, time))
    if signal.gate is not None:
        _prefetch(_pointers(signal.gate, place, time))


@triton.jit
def _prefetch(pointers: tl.tensor) -> None:
    tl.inline_asm_elementwise("prefetch.global.L2 [$1]; mov.b32 $0, 0;", "=r,l", [pointers], tl.int32, False, 1)


@triton.jit
def store(
    targets: tl.tuple, place: Place, begin: tl.tensor, end: tl.tensor, values: tl.tensor, scale: tl.tensor
) -> None:
    """Stores `values * scale` in each target, multiplied by its gate, at those times in `[begin, end)` that it has.

    A target with scales keeps `values` and `scale` apart.
    """
    lengths = [target.length for target in targets]  # Triton 3.6 has no `len` of a tuple that holds a `None`
    for index in tl.static_range(len(lengths)):
        _store_in(targets[index], place, begin, tl.minimum(end, lengths[index]), values, scale)


@triton.jit
def _store_in(
    signal: Signal, place: Place, begin: tl.tensor, end: tl.tensor, values: tl.tensor, scale: tl.tensor
) -> None:
    time = place.start + tl.arange(0, RUN)[None, None, :]
    mask = _mask(place, time, begin, end)
    if signal.scales is not None:
        tl.store(_scale_pointers(signal, place), scale, _mask(place, place.start, begin, end))
    else:
        values *= scale
    if signal.gate is not None:
        values *= tl.load(_pointers(signal.gate, place, time), mask, 0.0).to(tl.float32)
    tl.store(_pointers(signal.tensor, place, time), values, mask)


@triton.jit
def by_channel(values: tl.tensor) -> tl.tensor:
    """Rearranges a tile that lies across channels, `(runs, channels, RUN)`, into `(channels, runs * RUN)`."""
    return tl.reshape(tl.permute(values, (1, 0, 2)), (values.shape[1], values.shape[0] * RUN))


@triton.jit
def reciprocal(power_of_two: tl.tensor) -> tl.tensor:
    """Returns `1 / power_of_two` exactly, by negating the float32's exponent."""
    return (0x7F000000 - power_of_two.to(tl.int32, bitcast=True)).to(tl.float32, bitcast=True)


@triton.jit
def scale_of(magnitudes: tl.tensor, peak: tl.constexpr, ACROSS: tl.constexpr = False) -> tl.tensor:
    """Returns the power of two to divide each channel by, so that its largest magnitude is just under `peak`."""
    largest = tl.max(by_channel(magnitudes), 1)[None, :, None] if ACROSS else tl.max(magnitudes)
    exponent = tl.maximum(largest, 1e-33).to(tl.int32, bitcast=True) & 0x7F800000
    return exponent.to(tl.float32, bitcast=True) * (2 / peak)


@triton.jit
def load_complex(
    signal: Signal,
    place: Place,
    begin: tl.tensor,
    end: tl.tensor,
    apart: tl.tensor,
    tile: tl.constexpr,
    UPPER: tl.constexpr,
) -> "tuple[Complex, tl.tensor]":
    """Loads a complex `(rows, columns)` matrix, scaled to just under `PEAK`, and returns it with its scale.

    The imaginary parts lie `apart` time steps after the real ones. Without `UPPER` there are none.
    """
    re = load(signal, place, begin, end)
    if UPPER:
        im = load(signal, later(place, apart), begin, end)
        scale = scale_of(tl.maximum(tl.abs(re), tl.abs(im)), PEAK, tile.across)
        parts = [re, im]
    else:
        scale = scale_of(tl.abs(re), PEAK, tile.across)
        parts = [re]
    return [_as_matrix(part, scale, tile) for part in parts], scale


@triton.jit
def _as_matrix(part: tl.tensor, scale: tl.tensor, tile: tl.constexpr) -> tl.tensor:
    return tl.reshape(
        (part * reciprocal(scale)).to(tl.float32 if tile.precise else tl.float16), (tile.rows, tile.columns)
    )


@triton.jit
def store_complex(
    targets: tl.tuple,
    place: Place,
    begin: tl.tensor,
    end: tl.tensor,
    apart: tl.tensor,
    z: "Complex",
    scale: tl.tensor,
    tile: tl.constexpr,
    UPPER: tl.constexpr,
) -> None:
    """Stores the complex `(rows, columns)` matrix `z * scale` in every target, laid out as `load_complex` reads it."""
    for part in tl.static_range(2 if UPPER else 1):
        values = tl.reshape(z[part], (place.start.shape[0], tile.channels, RUN))
        store(targets, later(place, part * apart), begin, end, values, scale)
