"""Convolves by direct sums, which a kernel of a few taps can do without a transform."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from flashbutterfly.operands import Gradients, Operands
from flashbutterfly.triton import taps as circular
from flashbutterfly.triton.launches import Launch, run_tiles
from flashbutterfly.triton.memory import (
    COUNTS,
    RUN,
    Place,
    Signal,
    as_signal,
    by_channel,
    gradient_targets,
    later,
    load,
    own_tile,
    store,
)
from flashbutterfly.triton.planner import Direct

_SUMMED_TILE = (64, 32)  # for many shares of few values


@triton.jit
def _lagged(signal: Signal, place: Place, LAG: tl.constexpr) -> tl.tensor:
    """Loads the tile `signal[t - LAG]`, by shifting values in from the neighbouring run.

    Only whole runs load as vectors, and the compiler merges the loads that several lags share.
    """
    x = load(signal, place, 0, signal.length)
    if LAG != 0:
        time = tl.arange(0, RUN)[None, None, :]
        neighbour = load(signal, later(place, -RUN if LAG > 0 else RUN), 0, signal.length)
        wraps = (time + LAG < 0) | (time + LAG >= RUN)
        x = tl.gather(tl.where(wraps, neighbour, x), tl.broadcast_to((time - LAG) & (RUN - 1), x.shape), 2)
    return x


@triton.jit
def _weight(taps: tl.tensor, place: Place, index: tl.constexpr, LAGS: tl.constexpr) -> tl.tensor:
    return tl.load(taps + place.channel * len(LAGS) + index, place.is_live)


@triton.jit(do_not_specialize=COUNTS)
def sum_taps(
    signal: Signal,
    taps: tl.tensor,
    targets: tl.tuple,
    channels: tl.tensor,
    groups: tl.tensor,
    pieces: tl.tensor,
    tile: tl.constexpr,
    LAGS: tl.constexpr,
) -> None:
    """Convolves `signal`, `(batch, channels, length)`, with `taps`, `(channels, len(LAGS))`.

    One program computes one tile, which covers some channels `c` and times `t` of a batch entry `b`:

        z = zeros(runs, channels, RUN)
        for index, lag in enumerate(LAGS):
            z += taps[c, index] * signal[b, c, t - lag]
        for target in targets:
            target[b, c, t] = z * target.gate[b, c, t]
    """
    place, z = own_tile(channels, groups, pieces, tile), 0.0
    for index in tl.static_range(len(LAGS)):
        z += _weight(taps, place, index, LAGS) * _lagged(signal, place, LAGS[index])
    store(targets, place, 0, signal.length, z, 1.0)


@triton.jit(do_not_specialize=COUNTS)
def correlate_taps(
    signal: Signal,
    gradient: Signal,
    sums: tl.tensor,
    channels: tl.tensor,
    groups: tl.tensor,
    pieces: tl.tensor,
    tile: tl.constexpr,
    LAGS: tl.constexpr,
) -> None:
    """Computes each tile's share of the taps' gradients, in `sums`, `(batch × pieces, len(LAGS), channels)`.

    One program takes one tile, which covers some channels `c` and one piece `t` of the times of a batch entry `b`:

        dz = gradient[b, c, t]                                            # (runs, channels, RUN)
        for index, lag in enumerate(LAGS):
            sums[b * pieces + piece, index, c] = sum over t of dz * signal[b, c, t - lag]

    The caller adds up the shares.
    """
    place = own_tile(channels, groups, pieces, tile)
    dz, share = load(gradient, place, 0, signal.length), (tl.program_id(0) // groups).to(tl.int64)
    for index in tl.static_range(len(LAGS)):
        terms = dz * _lagged(signal, place, LAGS[index])
        total = tl.sum(by_channel(terms), 1)[None, :, None] if tile.across else tl.sum(terms)
        tl.store(sums + (share * len(LAGS) + index) * channels + place.channel, total, place.is_live)


class FewTaps:
    """Runs one call of the operator as direct sums."""

    def __init__(self, plan: Direct, operands: Operands, launch: Launch) -> None:
        self._plan, self._operands, self._launch = plan, operands, launch
        self._x, self._taps = (
            as_signal(operands.u, operands.in_gate),
            circular.joined(operands, len(plan.lags), 1, launch),
        )

    def forward(self, y: Tensor) -> None:
        """Writes the convolution into `y`."""
        self._sum_taps(self._x, (as_signal(y, self._operands.out_gate),), self._plan.lags)

    def backward(self, grad_y: Tensor, grads: Gradients) -> None:
        """Writes the wanted gradients into `grads`. The input's gradient is the same sum with the lags negated."""
        operands, (tile, lags) = self._operands, self._plan
        dz, (z_targets, dx_targets) = as_signal(grad_y, operands.out_gate), gradient_targets(operands, grad_y, grads)
        self._sum_taps(self._x, z_targets, lags)
        self._sum_taps(dz, dx_targets, tuple(-lag for lag in lags))
        if grads.wants_kernel:
            batch, channels, length = shape = operands.u.shape
            shares = batch * tile.covering(channels, length)["pieces"]
            sums = grad_y.new_empty((1, shares, len(lags) * channels), dtype=torch.float32)
            run_tiles(self._launch, correlate_taps, shape, tile, signal=self._x, gradient=dz, sums=sums, LAGS=lags)
            total = circular.summed(sums, _SUMMED_TILE, self._launch).view(len(lags), channels)
            circular.split(total.T, operands, grads, 1, self._launch)

    def _sum_taps(self, signal: Signal, targets: tuple[Signal, ...], lags: tuple[int, ...]) -> None:
        if targets:
            arguments = {"signal": signal, "taps": self._taps, "targets": targets, "LAGS": lags}
            run_tiles(self._launch, sum_taps, self._operands.u.shape, self._plan.tile, **arguments)
