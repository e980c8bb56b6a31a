"""The convolutions that are timed, their inputs, and the check that they agree. Every call transforms its kernel."""

import argparse
import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import flashbutterfly
from flashbutterfly.backends import resolve
from flashbutterfly.timing import median_seconds
from flashbutterfly.triton.planner import is_precise

PASSES = {"Forward": False, "Forward and backward": True}

Convolution = Callable[..., Tensor]  # of `u`, `k` and, if it is gated, `in_gate` and `out_gate`
Shape = tuple[int, ...]  # batch, channels, length, and the taps if they are fewer than the length


def fft_conv(u: Tensor, k: Tensor, in_gate: Tensor | None = None, out_gate: Tensor | None = None) -> Tensor:
    """Convolves `u` causally with `k` through `torch.fft`, in the precision of `k`. It is the baseline."""
    size, x = 2 * u.shape[-1], u if in_gate is None else u * in_gate
    spectrum = torch.fft.rfft(x.to(k.dtype), size) * torch.fft.rfft(k, size)
    y = torch.fft.irfft(spectrum)[..., : u.shape[-1]].to(u.dtype)
    return y if out_gate is None else y * out_gate


def on_backend(backend: str) -> Convolution:
    """Returns `long_conv` on a backend, with the arguments of `fft_conv`."""

    def conv(u: Tensor, k: Tensor, in_gate: Tensor | None = None, out_gate: Tensor | None = None) -> Tensor:
        return flashbutterfly.long_conv(u, k, in_gate=in_gate, out_gate=out_gate, backend=backend)

    return conv


def channels_last(signal: Tensor) -> Tensor:
    """Returns `signal` with the same shape, but with its channels adjacent in memory, as models pass it."""
    return signal.mT.contiguous().mT


def random_inputs(shape: Shape, dtype: torch.dtype, device: str, last: bool, gated: bool) -> list[Tensor]:
    """Returns `u`, `k`, the gradient of the output and any two gates. With `last`, the signals are channels-last."""
    u, *others = (torch.randn(shape[:3], dtype=dtype, device=device) for _ in range(4 if gated else 2))
    k = torch.randn(shape[1], shape[-1], device=device) / shape[-1] ** 0.5  # or a long row could overflow float16
    return [channels_last(x) if last and x is not k else x for x in (u, k, *others)]


def one_pass(conv: Convolution, inputs: list[Tensor], backward: bool) -> tuple[Tensor, ...]:
    """Runs `conv` on `random_inputs`. Returns its output and, with `backward`, the gradient of each operand."""
    u, k, grad_y, *gates = inputs
    leaves = [x.detach().requires_grad_() for x in (u, k, *gates)] if backward else [u, k, *gates]
    y = conv(*leaves)
    return y.detach(), *(torch.autograd.grad(y, leaves, grad_y) if backward else ())


def of_channels(tensors: Sequence[Tensor], channels: slice) -> list[Tensor]:
    """Cuts signals and kernels down to some channels."""
    return [x[..., channels, :] for x in tensors]


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """Returns the norm of the difference, as a share of the norm of `expected`."""
    return float((actual.double() - expected.double()).norm() / expected.double().norm())


def error_in_last_channel(results: tuple[Tensor, ...], inputs: list[Tensor]) -> float:
    """Returns the worst error of the results of `one_pass` against float64."""
    last = slice(-1, None)
    exact = one_pass(fft_conv, [x.double() for x in of_channels(inputs, last)], backward=len(results) > 1)
    return max(map(relative_error, of_channels(results, last), exact))


def require_agreement(actual: Tensor, expected: Tensor, dtype: torch.dtype, backend: str = "cpu") -> float:
    """Returns the relative error, and raises if that is more than rounding in `dtype` explains.

    Where TF32 is allowed, as in NVIDIA's containers, the Triton kernels round float32 to its ten bits.
    """
    like = actual.new_empty(0, dtype=dtype)
    is_rounded = resolve(backend, like) == "triton" and not is_precise(like)
    if not (error := relative_error(actual, expected)) < (2e-2 if dtype != torch.float32 or is_rounded else 1e-5):
        raise ArithmeticError(f"the results of shape {tuple(actual.shape)} disagree, by {error:.0e}")
    return error


def label(shape: Shape) -> str:
    """Returns the name of a shape's row."""
    return ", ".join(map(str, shape[:3])) + (f"; {shape[3]} taps" if shape[3:] else "")


def milliseconds(contenders: Sequence[Callable[[], object]], options: argparse.Namespace) -> list[float]:
    """Returns the median time of one call of each contender, from `--rounds` timings of `--calls` calls."""

    def repeat(contender: Callable[[], object]) -> None:
        for _ in range(options.calls):
            contender()

    totals = median_seconds([functools.partial(repeat, x) for x in contenders], options.rounds, options.device)
    return [1e3 * total / options.calls for total in totals]
