"""Computes the convolution and its gradients by launching the kernels of `kernels.py` in turn.

With x = in_gate u, z = kernel * x and y = out_gate z, the backward pass starts from dz = out_gate dy. Then dx is dz
convolved with the reversed kernel.

The inner kernels, `convolve` and `differentiate`, need dense, aligned rows. Any other signal is first "staged" in such
rows: by a gated copy or, if the plan has outer passes, by cutting it into chunks. The results return the same way.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flashbutterfly.operands import Gradients, Operands, taps_in_reach
from flashbutterfly.triton import kernels, planner, tables, taps
from flashbutterfly.triton.launches import Launch, run_tiles
from flashbutterfly.triton.memory import Signal, Signals, as_signal, gradient_targets
from flashbutterfly.triton.tiles import RUN

BUSY_PROGRAMS = 4096  # fills any GPU several times over; it is fixed so that all GPUs group their sums alike
_SUMMED_TILE = (4, 512)  # for few shares of many values


class Passes:
    """Runs one call of the operator by FFT, following a plan."""

    def __init__(self, plan: planner.Plan, operands: Operands, launch: Launch, busy_programs: int) -> None:
        self._plan, self._operands, self._launch, self._busy_programs = plan, operands, launch, busy_programs
        self._new_empty, self._dtype = operands.u.new_empty, torch.float32 if plan.inner.precise else torch.float16
        past_taps, future_taps = taps_in_reach(operands)
        # The length of the circular kernel. A causal one ends in zeros, which are left out.
        self._circle = 2 * plan.size if future_taps else planner.whole_runs(past_taps)

    def forward(self, y: Tensor) -> None:
        """Writes the convolution into `y`."""
        x, targets = as_signal(self._operands.u, self._operands.in_gate), (as_signal(y, self._operands.out_gate),)
        is_staged = self._needs_staging(x, *targets)
        x = self._stage(x) if is_staged else x
        results = self._room_for(targets, over=x) if is_staged else targets
        kernel = self._kernel_spectrum()
        self._run_inner(kernels.convolve, self._loop(x), signal=x, kernel=kernel, targets=results, CONJUGATE=False)
        if is_staged:
            self._unstage(results, targets)

    def backward(self, grad_y: Tensor, grads: Gradients) -> None:
        """Writes the wanted gradients into `grads`."""
        operands = self._operands
        x, dz = as_signal(operands.u, operands.in_gate), as_signal(grad_y, operands.out_gate)
        z_results, dx_results = z_targets, dx_targets = gradient_targets(operands, grad_y, grads)
        if is_staged := self._needs_staging(x, dz, *z_targets, *dx_targets):
            dz = self._stage(dz)
            x = self._stage(x) if z_targets or grads.wants_kernel else dz  # a stand-in, as no result then needs x
            z_results, dx_results = self._room_for(z_targets, over=x), self._room_for(dx_targets, over=dz)
        loop = self._loop(x)
        shape = (x.tensor.data.shape[1], loop["shares"], 2 * self._plan.inner.values)
        sums = self._new_empty(shape, dtype=torch.float32) if grads.wants_kernel else None
        kernel, fused_dx = self._kernel_spectrum(), () if self._plan.margins else dx_results
        if z_results or fused_dx or sums is not None:
            results = {"z_targets": z_results, "dx_targets": fused_dx, "sums": sums}
            self._run_inner(kernels.differentiate, loop, signal=x, gradient=dz, kernel=kernel, **results)
        if dx_results and not fused_dx:
            self._run_inner(kernels.convolve, loop, signal=dz, kernel=kernel, targets=dx_results, CONJUGATE=True)
        if is_staged:
            self._unstage(z_results, z_targets)
            self._unstage(dx_results, dx_targets)
        if sums is not None:
            circle = self._kernel_gradient(taps.summed(sums, _SUMMED_TILE, self._launch))
            taps.split(circle, operands, grads, -1, self._launch)

    def _kernel_gradient(self, sums: Tensor) -> Tensor:
        """Transforms the summed spectra back into the gradient of the circular kernel, `(channels, circle)`."""
        circle = sums.new_empty((1, self._operands.u.shape[1], self._circle))
        chunks = as_signal(torch.empty_like(sums)[None] if self._plan.outer else circle)
        self._run(kernels.from_spectrum, len(sums), sums=sums, taps=chunks)
        self._join(chunks, (as_signal(circle),))
        return circle[0]

    def _kernel_spectrum(self) -> kernels.Spectrum:
        circle = taps.joined(self._operands, self._circle, -1, self._launch)
        chunks, tile = self._cut(as_signal(circle[None])), self._plan.inner
        channels = chunks.tensor.data.shape[1]
        data = self._new_empty((channels, 2, tile.values), dtype=self._dtype)
        spectrum = kernels.Spectrum(data, self._new_empty(channels, dtype=torch.float32))
        self._run(kernels.to_spectrum, channels, taps=chunks, kernel=spectrum)
        return spectrum

    def _loop(self, x: Signal) -> dict[str, Any]:
        """Returns the kernel arguments that share the windows of all batch entries between a channel's programs."""
        (batch, channels, length), (before, after) = x.tensor.data.shape, self._plan.margins or (0, 0)
        overlap = kernels.Overlap(before, 2 * self._plan.inner.values - before - after)
        windows = math.ceil(length / overlap.hop)
        steps, busy = batch * windows, math.ceil(self._busy_programs / channels)
        # A share costs a program's setting up, and a partial sum. So it gets four steps, unless the GPU would idle.
        wanted = self._plan.shares or min(busy, max(math.ceil(steps / 4), math.ceil(busy / 8)))
        shares = min(steps, wanted) if self._plan.inner.loops else steps
        return {"overlap": overlap, "windows": windows, "steps": steps, "shares": shares}

    def _run_inner(self, kernel: Any, loop: dict[str, Any], /, signal: Signal, **arguments: Any) -> None:
        programs, upper = signal.tensor.data.shape[1] * loop["shares"], signal.length > self._plan.inner.values
        self._run(kernel, programs, signal=signal, UPPER=upper, **loop, **arguments)

    def _needs_staging(self, *signals: Signal) -> bool:
        """Returns whether the signals need staging. The inner kernels move rows only in whole, aligned vectors."""
        tensors = (strided.data for signal in signals for strided in (signal.tensor, signal.gate) if strided)
        return bool(self._plan.outer) or not all(map(_is_aligned, tensors))

    def _stage(self, signal: Signal) -> Signal:
        if self._plan.outer:
            return self._cut(signal)
        staged = self._scaled(*signal.tensor.data.shape[:2], planner.whole_runs(signal.length))
        self._copy(signal, (staged,))
        return staged

    def _unstage(self, results: Signals, targets: Signals) -> None:
        for result in results:
            (self._join if self._plan.outer else self._copy)(result, targets)

    def _room_for(self, targets: Signals, over: Signal) -> Signals:
        """Returns the buffer for a staged result, or nothing if there are no targets.

        A tile can overwrite the values that it came from, `over`, unless neighbouring windows read them too.
        """
        if not targets:
            return ()
        return (self._scaled(*over.tensor.data.shape) if self._plan.margins else over,)

    def _copy(self, source: Signal, targets: Signals) -> None:
        tile = planner.copy_tile(self._operands.u)
        run_tiles(self._launch, kernels.restage, self._operands.u.shape, tile, source=source, targets=targets)

    def _cut(self, signal: Signal) -> Signal:
        """Runs the outer passes, which cut each row into chunks. Each chunk is a channel of the result."""
        for level, radix in enumerate(self._plan.radices):
            batch, channels, _ = signal.tensor.data.shape
            chunks = self._scaled(batch, channels * radix, 2 * self._size_at(level + 1))
            self._outer_pass(level, signal, (_regroup(chunks, channels),), inverse=False)
            signal = chunks
        return signal

    def _join(self, chunks: Signal, targets: Signals) -> None:
        """Undoes the outer passes, and writes the joined rows into `targets`."""
        for level, radix in reversed(list(enumerate(self._plan.radices))):
            source = _regroup(chunks, chunks.tensor.data.shape[1] // radix)
            batch, channels, _ = source.tensor.data.shape
            results = (self._scaled(batch, channels, 2 * self._size_at(level)),) if level else targets
            self._outer_pass(level, source, results, inverse=True)
            chunks = results[0]

    def _outer_pass(self, level: int, source: Signal, targets: Sequence[Signal], inverse: bool) -> None:
        (radix, tile), radices_before = self._plan.outer[level], self._plan.radices[:level]
        run_tiles(
            self._launch,
            kernels.outer_pass,
            (*source.tensor.data.shape[:2], self._size_at(level)),
            tile,
            source=source,
            targets=targets,
            matrices=tables.outer_matrices(self._operands.u.device, tile, radices_before, radix, inverse),
            chunk_size=self._size_at(level + 1),
            copy_bits=(tile.rows // radix).bit_length() - 1,
            chunks=math.prod(radices_before),
            UPPER=(targets[0] if inverse else source).length > self._size_at(level),
            INVERSE=inverse,
        )

    def _size_at(self, level: int) -> int:
        """Returns the number of complex points in a chunk after `level` outer passes."""
        return self._plan.size // math.prod(self._plan.radices[:level])

    def _scaled(self, *shape: int) -> Signal:
        """Allocates an intermediate signal, with a scale for each run."""
        scales = self._new_empty(math.prod(shape) // RUN, dtype=torch.bfloat16)
        return as_signal(self._new_empty(shape, dtype=self._dtype), scales=scales)

    def _run(self, kernel: Any, programs: int, /, **arguments: Any) -> None:
        tile, radices = self._plan.inner, self._plan.radices
        arguments |= {
            "tables": tables.inner_tables(self._operands.u.device, tile, radices),
            "chunks": math.prod(radices),
        }
        self._launch(kernel, programs, arguments | {"tile": tile, "num_warps": tile.warps, "num_stages": 1})


def _regroup(chunks: Signal, channels: int) -> Signal:
    """Views `chunks` as `channels` rows, with the chunks of a channel end to end."""
    values = chunks.tensor.data
    return as_signal(values.view(len(values), channels, -1), scales=chunks.scales)


def _is_aligned(rows: Tensor) -> bool:
    """Returns whether the rows are dense, with a length, outer strides and an address that are multiples of 16."""
    batch_stride, channel_stride, time_stride = rows.stride()
    return time_stride == 1 and (batch_stride | channel_stride | rows.shape[-1] | rows.data_ptr()) % 16 == 0
