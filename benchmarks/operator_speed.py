"""`long_conv` against `torch.fft`, each on its best layout, with the kernel's transform included.

With `--device cuda` it also times FlashFFTConv, where that is installed, and sweeps the Butterfly block size.
Shapes are batch, channels, length.
"""

import argparse
import contextlib
import functools
import importlib.util
import statistics
from collections.abc import Callable, Iterator

import torch
from matplotlib.figure import Figure
from torch import Tensor

import flashbutterfly
from timing import describe_machine, median_seconds

CPU_SHAPES = [(32, 128, 256), (32, 128, 1024), (8, 768, 1024), (32, 128, 4096), (8, 128, 16384), (2, 128, 65536)]
GPU_SHAPES = [(32, 128, 2**bits) for bits in range(10, 18)]
SWEEP_LENGTH, SWEEP_BLOCK_SIZES = 4096, (2, 16, 64, 256)  # the paper's
PASSES = {"Forward": False, "Forward and backward": True}

Convolution = Callable[[Tensor, Tensor], Tensor]
Shape = tuple[int, ...]


def fft_conv(u: Tensor, k: Tensor) -> Tensor:
    size = 2 * u.shape[-1]
    return torch.fft.irfft(torch.fft.rfft(u.float(), size) * torch.fft.rfft(k, size))[..., : u.shape[-1]].to(u.dtype)


@functools.cache
def flashfftconv_module(size: int, dtype: torch.dtype, device: torch.device) -> Convolution:
    from flashfftconv import FlashFFTConv

    return FlashFFTConv(size, dtype=dtype).to(device)


def flashfftconv(u: Tensor, k: Tensor) -> Tensor:
    return flashfftconv_module(2 * u.shape[-1], u.dtype, u.device)(u.contiguous(), k)


def channels_last(signal: Tensor) -> Tensor:
    return signal.mT.contiguous().mT


def run(conv: Convolution, u: Tensor, k: Tensor, grad_y: Tensor, backward: bool, calls: int) -> tuple[Tensor, ...]:
    u, k = u.detach().requires_grad_(backward), k.detach().requires_grad_(backward)
    for _ in range(calls):
        results = torch.autograd.grad(conv(u, k), (u, k), grad_y) if backward else (conv(u, k),)
    return results


def random_inputs(shape: Shape, options: argparse.Namespace) -> tuple[Tensor, Tensor, Tensor]:
    u, grad_y = (torch.randn(shape, dtype=getattr(torch, options.dtype), device=options.device) for _ in range(2))
    return u, torch.randn(shape[1:], device=options.device), grad_y


def require_agreement(ours: Tensor, theirs: Tensor, dtype: torch.dtype) -> None:
    tolerance = 1e-5 if dtype == torch.float32 else 2e-2
    if not (ours.float() - theirs.float()).norm() < tolerance * theirs.float().norm():
        raise ArithmeticError(f"the results of shape {tuple(ours.shape)} disagree")


def measure(
    ours: Convolution, rival: Convolution, shape: Shape, backward: bool, options: argparse.Namespace
) -> list[float]:
    """Seconds for each of the two, on its best layout, and for a plain copy of the input."""
    u, k, grad_y = random_inputs(shape, options)
    layouts = [(u, k, grad_y), (channels_last(u), k, channels_last(grad_y))]
    for inputs in layouts:
        for mine, theirs in zip(run(ours, *inputs, backward, 1), run(rival, *inputs, backward, 1), strict=True):
            require_agreement(mine, theirs, u.dtype)
    contenders = [
        functools.partial(run, conv, *inputs, backward, options.calls) for conv in (ours, rival) for inputs in layouts
    ]
    *seconds, copy = median_seconds([*contenders, functools.partial(torch.empty_like(u).copy_, u)], options.rounds)
    return [*(min(pair) / options.calls for pair in (seconds[:2], seconds[2:])), copy]


def compare(name: str, rival: Convolution, title: str, options: argparse.Namespace) -> dict[str, float]:
    """Prints a table, and returns the gain at each shape."""
    ours = functools.partial(flashbutterfly.long_conv, backend=options.backend)
    print(f"\n| {title} | A copy | `{options.backend}` | {name} | Gain |\n|---|--:|--:|--:|--:|")
    gains = {}
    for shape in options.shapes:
        label = ", ".join(map(str, shape))
        with reported_in_row(label):
            own, other, copy = measure(ours, rival, shape, PASSES[title], options)
            gains[label] = other / own
            times = " | ".join(f"{1e3 * seconds:.2f} ms" for seconds in (copy, own, other))
            print(f"| {label} | {times} | {other / own:.1f}× |", flush=True)
    if len(gains) == len(options.shapes):
        print(f"| Geometric mean | | | | **{statistics.geometric_mean(gains.values()):.1f}×** |")
    return gains


def plot(gains: dict[str, dict[str, float]], machine: str, path: str) -> None:
    axes = Figure((8, 3), layout="constrained").subplots()
    for offset, (title, bars) in zip((-0.2, 0.2), gains.items(), strict=True):
        places = [index + offset for index in range(len(bars))]
        axes.bar_label(axes.bar(places, list(bars.values()), 0.4, label=title), fmt="%.1f×")
        axes.set_xticks(range(len(bars)), list(bars))
    axes.set(title=machine, xlabel="Batch, channels, length", ylabel="Speed against torch.fft", ymargin=0.3)
    axes.legend(ncols=2, loc="upper right", frameon=False)
    axes.figure.savefig(path)  # type: ignore[union-attr]


@contextlib.contextmanager
def reported_in_row(label: object) -> Iterator[None]:
    """One row that runs out of memory, or fails to compile, must not cost a GPU's owner the other tables."""
    try:
        yield
    except Exception as error:
        print(f"| {label} | {type(error).__name__}: {' '.join(str(error).split())[:200]} |", flush=True)


def sweep_block_sizes(options: argparse.Namespace) -> None:
    from flashbutterfly.operands import Operands
    from flashbutterfly.triton import guard, passes, planner

    u, k, _ = random_inputs((*options.shapes[0][:2], SWEEP_LENGTH), options)
    operands, y = Operands(u, k, None, None, None, None), torch.empty_like(u)

    def forward(plan: planner.Plan) -> None:
        for _ in range(options.calls):
            passes.Passes(plan, operands).forward(y)

    print(f"\n| Block size, at {', '.join(map(str, u.shape))} | Forward |\n|--:|--:|")
    for block_size in SWEEP_BLOCK_SIZES:
        plan = planner.make_plan(planner.describe(operands), guard.shared_bytes(u.device), block_size)
        with reported_in_row(block_size):
            (seconds,) = median_seconds([functools.partial(forward, plan)], options.rounds)
            require_agreement(y, fft_conv(u, k), u.dtype)
            print(f"| {block_size} | {1e3 * seconds / options.calls:.3f} ms |", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, add_help=False)  # the defaults below depend on the device
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    on_cpu = parser.parse_known_args()[0].device == "cpu"
    parser.add_argument("-h", "--help", action="help")
    parser.add_argument("--backend", choices=["cpu", "triton"], default="cpu" if on_cpu else "triton")
    parser.add_argument(
        "--dtype", choices=["float32", "bfloat16", "float16"], default="float32" if on_cpu else "bfloat16"
    )
    parser.add_argument(
        "--shapes",
        nargs="+",
        type=lambda text: tuple(map(int, text.split(","))),
        default=CPU_SHAPES if on_cpu else GPU_SHAPES,
        metavar="BATCH,CHANNELS,LENGTH",
    )
    parser.add_argument("--rounds", type=int, default=7, help="timings of each contender (default: %(default)s)")
    parser.add_argument("--calls", type=int, default=1 if on_cpu else 10, help="calls in each timing")
    parser.add_argument("--plot", metavar="FILE", help="draws the gains on torch.fft")
    options = parser.parse_args()
    if not on_cpu and not torch.cuda.is_available():
        parser.error("torch finds no CUDA or ROCm device")
    return options


def main() -> None:
    options = parse_options()
    torch.manual_seed(0)
    rivals: dict[str, Convolution] = {"`torch.fft`": fft_conv}
    if options.device == "cuda" and options.dtype != "float32" and importlib.util.find_spec("flashfftconv"):
        rivals["FlashFFTConv"] = flashfftconv
    print(f"{describe_machine(options.device)}, {options.dtype}")
    for name, rival in rivals.items():
        gains = {title: compare(name, rival, title, options) for title in PASSES}
        if options.plot and rival is fft_conv:
            plot(gains, describe_machine(options.device), options.plot)
    if options.backend == "triton":
        sweep_block_sizes(options)


if __name__ == "__main__":
    main()
