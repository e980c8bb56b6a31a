"""Runs the convolution with a learned transform in the C++ core, as one step of autograd. `core/learned.h` has how."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly import memory
from flashbutterfly.cpu import abi, libraries, threads
from flashbutterfly.cpu.chain import GROUP, can_take, is_first_derivative, plain_gradients
from flashbutterfly.operands import Operands, is_channels_last


def fused_learned_conv(
    plain: Callable[..., Tensor], u: Tensor, k: Tensor, skip: Tensor, offsets: Tensor, k_future: Tensor | None = None
) -> Tensor:
    """Returns `plain(u, k, skip, offsets, k_future)`, the convolution with learned blocks `DFT + offsets`.

    The core takes rows no longer than the kernel, and transforms of two or more learned stages that fill its vectors.
    """
    radix, taps = offsets.shape[1], k.shape[1]
    fits = radix % GROUP == 0 and radix**2 <= 2 * taps and u.shape[2] <= taps
    if fits and can_take(u.mT, k, skip, offsets, k_future, width=GROUP * u.shape[1]):
        return _Learned.apply(plain, u, k, skip, offsets, k_future)
    return plain(u, k, skip, offsets, k_future)


class _Learned(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Callable[..., Tensor], *inputs: Any) -> Tensor:
        ctx.plain = plain
        ctx.save_for_backward(*inputs)
        y = _empty_like(inputs[0])
        _Call(*inputs).run("forward", abi.describe(y))
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        u, k, skip, _, k_future = inputs = ctx.saved_tensors
        if not is_first_derivative(grad_y):
            return None, *plain_gradients(ctx.plain, grad_y, inputs, ctx.needs_input_grad[1:])
        call, taps = _Call(*inputs), k.shape[1]
        grads = Operands(_empty_like(u), torch.empty_like(call.circular), skip.new_empty(skip.shape), None, None, None)
        grad_blocks = torch.zeros_like(call.blocks)
        call.run("backward", abi.describe(grad_y), abi.describe_all(grads, None), grad_blocks.data_ptr())
        grad_k = grads.k[:, :taps] * call.scale
        grad_future = None if k_future is None else grads.k[:, -taps:].flip(1) * call.scale
        return None, grads.u, grad_k, grads.skip, grad_blocks.permute(0, 3, 2, 1).contiguous(), grad_future


def _empty_like(u: Tensor) -> Tensor:
    _, channels, length = u.shape
    return memory.empty(u, u.shape, (channels * length, 1, channels) if is_channels_last(u) else ())


class _Call:
    """The arguments of one call of the core."""

    def __init__(self, u: Tensor, k: Tensor, skip: Tensor, offsets: Tensor, k_future: Tensor | None) -> None:
        radix, taps = offsets.shape[1], k.shape[1]
        twiddles, last = self._tables = _tables(radix, 2 * taps)
        size = twiddles[0, 0].numel()
        self.scale = size**0.5
        self.circular = functional.pad(k, (0, size - taps))
        if k_future is not None:  # in a single chunk, the two kernels' results can be added in the spectrum
            self.circular[:, -taps:] = k_future.flip(1)
        self.circular *= self.scale
        self.blocks = (_dft(radix) + offsets.permute(0, 3, 2, 1)).contiguous()
        tables = (table.data_ptr() for table in (self.blocks, twiddles, last))
        self._transform = abi.LearnedTransform(size, radix, len(twiddles), last.shape[1], *tables)
        self._u, self._operands = u, abi.describe_all((u, self.circular, skip, None, None, None), None)
        self._schedule = threads.schedule_for(u.shape[0] * u.shape[1] * size * radix)
        self._schedule.batch, self._schedule.channels = u.shape[:2]

    def run(self, direction: str, *others: Any) -> None:
        library, arguments = libraries.library(), (self._transform, self._schedule, self._operands)
        workspace = memory.empty(self._u, (library.flashbutterfly_learned_workspace_bytes(*arguments) // 4,))
        self._schedule.workspace = workspace.data_ptr()
        threads.check(getattr(library, f"flashbutterfly_learned_{direction}")(*arguments, *others))


@functools.lru_cache(8)
def _tables(radix: int, points: int) -> tuple[Tensor, Tensor]:
    """Returns each learned stage's twiddles, `(stages, 2, others, radix)`, and the DFT matrix of the fixed stage."""
    stages = 1
    while radix ** (stages + 1) <= points:
        stages += 1
    rest = math.ceil(points / radix**stages)
    size = radix**stages * rest
    others = torch.arange(size // radix, device="cpu")
    twiddles = [_roots(others // radix**stage, radix, size // radix**stage) for stage in range(stages)]
    return torch.stack(twiddles), _dft(rest)


def _dft(size: int) -> Tensor:
    return _roots(torch.arange(size, device="cpu"), size, size) * size**-0.5


def _roots(times: Tensor, frequencies: int, period: int) -> Tensor:
    """Returns `exp(-2πi t f / period)` as `(2, times, frequencies)`."""
    angles = (times[:, None] * torch.arange(frequencies, device="cpu") % period).double() * (-2 * math.pi / period)
    return torch.stack([angles.cos(), angles.sin()]).float()
