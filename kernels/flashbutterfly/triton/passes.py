"""The convolution and its gradients as launches of the kernels.

With x = in_gate u, z = kernel * x and y = out_gate z, the backward pass starts from dz = out_gate dy. Then dx is dz
convolved with the reversed kernel, du = in_gate dx, d in_gate = u dx and d out_gate = dy z.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from flashbutterfly.circular import join_taps, split_gradient
from flashbutterfly.operands import Gradients, Operands, taps_in_reach
from flashbutterfly.triton import kernels
from flashbutterfly.triton.memory import Packed, Signal, Strided
from flashbutterfly.triton.planner import Plan
from flashbutterfly.triton.tiles import Tile

_VALUES_PER_WARP = 512
_BUSY_PROGRAMS = 1024  # enough to fill any GPU

Launch = Callable[[Any, int, Sequence[Any], dict[str, Any]], None]
Target = tuple[Tensor | None, Tensor | None]  # a result, if it is wanted, and its gate


def vendor_options(kernel: Any, is_nvidia: bool) -> dict[str, Any]:
    """Left alone, ptxas spills a few values of two kernels to use fewer registers. AMD has no such option."""
    return {"maxnreg": 255} if is_nvidia and kernel.__name__ in ("convolve", "grouped_matmul") else {}


def launch_now(kernel: Any, programs: int, arguments: Sequence[Any], options: dict[str, Any]) -> None:
    kernel[(programs,)](*arguments, **options, **vendor_options(kernel, is_nvidia=torch.version.hip is None))


class Passes:
    """One call of the operator on one plan. Passing another `launch` compiles it ahead of time."""

    def __init__(
        self, plan: Plan, operands: Operands, launch: Launch = launch_now, busy_programs: int = _BUSY_PROGRAMS
    ) -> None:
        self._plan, self._launch, self._busy_programs = plan, launch, busy_programs
        self._operands = operands._replace(
            u=self._readable(operands.u),
            in_gate=None if operands.in_gate is None else self._readable(operands.in_gate),
            out_gate=None if operands.out_gate is None else self._readable(operands.out_gate),
        )
        self._batch, self._channels, _ = operands.u.shape
        past_taps, future_taps = taps_in_reach(operands)
        self._circle = 2 * plan.inner.size if future_taps else past_taps  # a causal kernel's zeros are left out

    def forward(self, y: Tensor) -> None:
        operands = self._operands
        x = self._first_pass(operands.u, operands.in_gate)
        self._convolve(x, self._kernel_spectrum(), [(y, operands.out_gate)])

    def backward(self, grad_y: Tensor, grads: Gradients) -> None:
        operands, grad_y = self._operands, self._readable(grad_y)
        wants_x = grads.u is not None or grads.in_gate is not None
        wants_z = grads.out_gate is not None
        x = self._first_pass(operands.u, operands.in_gate) if grads.wants_kernel or wants_z else None
        dz = self._first_pass(grad_y, operands.out_gate) if grads.wants_kernel or wants_x else None
        if grads.wants_kernel:  # first, because the convolutions overwrite what the first passes left
            split_gradient(self._correlate(dz, x), operands, grads, wrap=-1)
        kernel = self._kernel_spectrum() if wants_x or wants_z else None
        if wants_x:
            self._convolve(dz, kernel, [(grads.u, operands.in_gate), (grads.in_gate, operands.u)], transposed=True)
        if wants_z:
            self._convolve(x, kernel, [(grads.out_gate, grad_y)])

    def _first_pass(self, values: Tensor, gate: Tensor | None) -> Signal | Packed:
        signal = self._signal(values, gate)
        if self._plan.outer is None:
            return signal
        packed = self._packed(len(values), self._plan.outer)
        self._run(kernels.to_spectrum, self._plan.outer, len(values), signal, packed)
        return packed

    def _kernel_spectrum(self) -> Packed:
        source = self._first_pass(join_taps(self._operands, self._circle, wrap=-1)[None], None)
        spectrum = self._packed(1, self._plan.inner, over=source)
        self._run(kernels.to_spectrum, self._plan.inner, 1, source, spectrum)
        return spectrum

    def _convolve(self, source: Any, kernel: Any, targets: list[Target], transposed: bool = False) -> None:
        wanted = [(result, self._writable(result), gate) for result, gate in targets if result is not None]
        signals = tuple(self._signal(staging, gate) for _, staging, gate in wanted)
        self._last_passes(kernels.convolve, (source, kernel), signals, self._batch, source, TRANSPOSED=transposed)
        for result, staging, _ in wanted:
            if staging is not result:
                result.copy_(staging)

    def _correlate(self, gradient: Any, signal: Any) -> Tensor:
        parts = min(self._batch, math.ceil(self._busy_programs / self._programs(self._plan.inner, 1)))
        sums = self._operands.u.new_empty((parts, self._channels, self._circle), dtype=torch.float32)
        self._last_passes(kernels.correlate, (gradient, signal, self._batch), (self._signal(sums, None),), parts)
        return sums.sum(0)

    def _last_passes(
        self, kernel: Any, inputs: Sequence[Any], targets: Sequence[Signal], batch: int, over: Any = None, **flags: bool
    ) -> None:
        inner, outer, _ = self._plan
        if outer is None:
            return self._run(kernel, inner, batch, *inputs, targets, **flags)
        packed = self._packed(batch, inner, over)
        self._run(kernel, inner, batch, *inputs, (packed,), **flags)
        self._run(kernels.from_spectrum, outer, batch, packed, targets)

    def _run(self, kernel: Any, tile: Tile, batch: int, *arguments: Any, **flags: bool) -> None:
        options = {"num_warps": max(1, tile.values // _VALUES_PER_WARP), "enable_fp_fusion": True, **flags}
        self._launch(kernel, self._programs(tile, batch), (*arguments, batch, self._channels, tile), options)

    def _programs(self, tile: Tile, batch: int) -> int:
        return batch * math.ceil(self._channels / tile.rows) * tile.pieces

    def _signal(self, values: Tensor, gate: Tensor | None) -> Signal:
        length, size = values.shape[-1], self._plan.inner.size
        strided_gate = None if gate is None else Strided(gate, *gate.stride())
        return Signal(Strided(values, *values.stride()), strided_gate, length, length - size if length > size else None)

    def _packed(self, batch: int, writer: Tile, over: Any = None) -> Packed:
        """Room for a pass's results. A chunk can overwrite the values that it came from."""
        new_empty, dtype = self._operands.u.new_empty, torch.float32 if writer.precise else torch.float16
        values = (
            over.data if isinstance(over, Packed) else new_empty((batch, self._channels, 2, writer.size), dtype=dtype)
        )
        scales = new_empty((batch, self._channels, writer.pieces), dtype=torch.float32)
        return Packed(values, scales, tl.constexpr(writer.pieces))

    def _readable(self, signal: Tensor) -> Tensor:
        return signal.contiguous() if self._plan.copies else signal

    def _writable(self, result: Tensor) -> Tensor:
        return result.new_empty(result.shape) if self._plan.copies and not result.is_contiguous() else result
