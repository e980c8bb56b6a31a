"""`hf-longconv bench`: times `long_conv` against `torch.fft`. `bench_gpu.py` has the longer report for a GPU.

Every timing includes the transform of the kernel.
"""

import argparse
import functools
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

import flashbutterfly
from flashbutterfly.timing import describe_machine, median_seconds

CPU_SHAPES = [(32, 128, 256), (32, 128, 1024), (8, 768, 1024), (32, 128, 4096), (8, 128, 16384), (2, 128, 65536)]
GPU_SHAPES = [(8, 768, 1024), (64, 768, 1024), (4, 768, 4096), *((32, 128, 2**bits) for bits in range(10, 18, 2))]
DTYPES = ["float32", "bfloat16", "float16"]
PASSES = {"Forward": False, "Forward and backward": True}
_DEFAULTS = {
    "cpu": {"backend": "cpu", "dtype": "float32", "shapes": CPU_SHAPES, "calls": 1},
    "cuda": {"backend": "triton", "dtype": "bfloat16", "shapes": GPU_SHAPES, "calls": 10},
}

Convolution = Callable[[Tensor, Tensor], Tensor]
Shape = tuple[int, ...]


def fft_conv(u: Tensor, k: Tensor) -> Tensor:
    """Convolves `u` causally with `k` through `torch.fft`, in the precision of `k`. It is the baseline."""
    size = 2 * u.shape[-1]
    spectrum = torch.fft.rfft(u.to(k.dtype), size) * torch.fft.rfft(k, size)
    return torch.fft.irfft(spectrum)[..., : u.shape[-1]].to(u.dtype)


def channels_last(signal: Tensor) -> Tensor:
    """Returns `signal` with the same shape, but with its channels adjacent in memory, as models pass it."""
    return signal.mT.contiguous().mT


def repeat(conv: Convolution, u: Tensor, k: Tensor, grad_y: Tensor, backward: bool, calls: int) -> tuple[Tensor, ...]:
    """Runs `conv` `calls` times. Returns its output or, with `backward`, the gradients of `u` and `k`."""
    u, k = u.detach().requires_grad_(backward), k.detach().requires_grad_(backward)
    for _ in range(calls):
        results = torch.autograd.grad(conv(u, k), (u, k), grad_y) if backward else (conv(u, k),)
    return results


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """Returns the norm of the difference, as a share of the norm of `expected`."""
    return float((actual.double() - expected.double()).norm() / expected.double().norm())


def require_agreement(actual: Tensor, expected: Tensor, dtype: torch.dtype) -> float:
    """Returns the relative error, and raises if that is more than rounding in `dtype` explains."""
    if not (error := relative_error(actual, expected)) < (1e-5 if dtype == torch.float32 else 2e-2):
        raise ArithmeticError(f"the results of shape {tuple(actual.shape)} disagree, by {error:.0e}")
    return error


def in_brief(error: Exception, most: int = 200) -> str:
    """Returns an error as a table's cell."""
    return f"{type(error).__name__}: {' '.join(str(error).replace('|', ' ').split())[:most]}"


def measure(rival: Convolution, shape: Shape, backward: bool, options: argparse.Namespace) -> list[float]:
    """Returns the seconds of a copy of the input, of `long_conv` and of `rival`, and then the errors of those two.

    Each convolution gets its best time and its worst error over the memory layouts.
    """
    long_conv = functools.partial(flashbutterfly.long_conv, backend=options.backend)
    u, grad_y = (torch.randn(shape, dtype=getattr(torch, options.dtype), device=options.device) for _ in range(2))
    k = torch.randn(shape[1:], device=options.device)
    layouts = [(u, k, grad_y), (channels_last(u), k, channels_last(grad_y))]
    chosen_layouts = layouts[1:] if options.channels_last else layouts
    # The last two cases are always the rival's.
    cases = [(long_conv, inputs) for inputs in chosen_layouts] + [(rival, inputs) for inputs in layouts]
    exact = repeat(fft_conv, u[:, -1:].double(), k[-1:].double(), grad_y[:, -1:].double(), backward, 1)
    errors = []
    for conv, inputs in cases:
        pairs = zip(repeat(conv, *inputs, backward, 1), exact, strict=True)
        errors.append(max(relative_error(result[..., -1:, :], expected) for result, expected in pairs))
    for inputs in chosen_layouts:
        pairs = zip(repeat(long_conv, *inputs, backward, 1), repeat(fft_conv, *inputs, backward, 1), strict=True)
        for result, expected in pairs:
            require_agreement(result, expected, u.dtype)
    contenders = [functools.partial(repeat, conv, *inputs, backward, options.calls) for conv, inputs in cases]
    *totals, copy = median_seconds([*contenders, functools.partial(torch.empty_like(u).copy_, u)], options.rounds)
    seconds = [total / options.calls for total in totals]
    return [copy, min(seconds[:-2]), min(seconds[-2:]), max(errors[:-2]), max(errors[-2:])]


def compare(title: str, options: argparse.Namespace) -> dict[str, float]:
    """Prints the table of one pass, and returns the speed-up at each shape that ran."""
    print(f"\n| {title} | A copy | `{options.backend}` | `torch.fft` | Gain | Errors |\n|---|--:|--:|--:|--:|---|")
    gains = {}
    for shape in options.shapes:
        label = ", ".join(map(str, shape))
        try:
            copy_time, long_conv_time, rival_time, *errors = measure(fft_conv, shape, PASSES[title], options)
            gains[label] = rival_time / long_conv_time
            times = " | ".join(f"{1e3 * seconds:.2f} ms" for seconds in (copy_time, long_conv_time, rival_time))
            print(f"| {label} | {times} | {gains[label]:.1f}× | {errors[0]:.0e}, {errors[1]:.0e} |", flush=True)
        except Exception as error:  # a shape that runs out of memory or fails to compile must not stop the others
            print(f"| {label} | {in_brief(error)} |", flush=True)
    if len(gains) == len(options.shapes):
        print(f"| Geometric mean | | | | **{statistics.geometric_mean(gains.values()):.1f}×** | |")
    return gains


def fill_in_defaults(options: argparse.Namespace) -> None:
    """Gives each option that was left out its value for the device."""
    if options.device == "cuda" and not torch.cuda.is_available():
        raise ValueError("torch finds no CUDA or ROCm device")
    for name, value in _DEFAULTS[options.device].items():
        setattr(options, name, getattr(options, name) or value)


def report(options: argparse.Namespace) -> dict[str, dict[str, float]]:
    """Prints a table for each pass, and returns the speed-ups over `torch.fft`, by pass and by shape."""
    fill_in_defaults(options)
    torch.manual_seed(0)
    print(f"{describe_machine(options.device)}, {options.dtype}")
    print("Shapes are batch, channels, length. Errors are relative to float64, in the last channel.")
    return {title: compare(title, options) for title in PASSES}


def _shape(text: str) -> Shape:
    if text.count(",") != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not BATCH,CHANNELS,LENGTH")
    return tuple(map(_count, text.split(",")))


def _count(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", choices=_DEFAULTS, default=device, help="by default, a GPU if there is one")
    parser.add_argument("--backend", choices=flashbutterfly.BACKENDS, help="by default, cpu or triton, by the device")
    parser.add_argument("--dtype", choices=DTYPES, help="by default, bfloat16 on a GPU")
    parser.add_argument("--shapes", nargs="+", type=_shape, metavar="BATCH,CHANNELS,LENGTH", help="time only these")
    layout_help = "time long_conv in the memory layout that models use; by default, in whichever is faster"
    parser.add_argument("--channels_last", action="store_true", help=layout_help)
    parser.add_argument("--rounds", type=_count, default=7, help="timings of each contender (default: %(default)s)")
    parser.add_argument("--calls", type=_count, help="calls in each timing")


def run(options: argparse.Namespace) -> None:
    if options.device == "cuda":
        from hf_longconv.commands import bench_gpu  # which builds on this module

        if bench_gpu.report(options):
            raise ValueError("some cases failed, as their rows say")
    elif any(len(gains) < len(set(options.shapes)) for gains in report(options).values()):
        raise ValueError("some shapes failed, as their rows say")
