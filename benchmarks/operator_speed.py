"""The `cpu` backend against `torch.fft`, each on its best layout, with the kernel's transform included."""

import argparse
import functools
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

import flashbutterfly
from timing import describe_machine, median_seconds

SHAPES = [(32, 128, 256), (32, 128, 1024), (8, 768, 1024), (32, 128, 4096), (8, 128, 16384), (2, 128, 65536)]

Convolution = Callable[[Tensor, Tensor], Tensor]


def fft_conv(u: Tensor, k: Tensor) -> Tensor:
    size = 2 * u.shape[-1]
    return torch.fft.irfft(torch.fft.rfft(u, size) * torch.fft.rfft(k, size))[..., : u.shape[-1]]


def channels_last(signal: Tensor) -> Tensor:
    return signal.transpose(1, 2).contiguous().transpose(1, 2)


def run(conv: Convolution, u: Tensor, k: Tensor, grad_y: Tensor, backward: bool) -> tuple[Tensor, ...]:
    if not backward:
        return (conv(u, k),)
    u, k = u.detach().requires_grad_(), k.detach().requires_grad_()
    return torch.autograd.grad(conv(u, k), (u, k), grad_y)


def measure(shape: tuple[int, int, int], backward: bool, rounds: int) -> tuple[float, float]:
    """Seconds for `torch.fft` and for the `cpu` backend."""
    u, k, grad_y = torch.randn(shape), torch.randn(shape[1:]), torch.randn(shape)
    contenders = [
        functools.partial(run, conv, layout(u), k, layout(grad_y), backward)
        for conv in (fft_conv, functools.partial(flashbutterfly.long_conv, backend="cpu"))
        for layout in (Tensor.contiguous, channels_last)
    ]
    for theirs, ours in zip(contenders[0](), contenders[-1](), strict=True):
        if not (ours - theirs).norm() < 1e-5 * theirs.norm():
            raise SystemExit(f"the two sides disagree at {shape}")
    seconds = median_seconds(contenders, rounds)
    return min(seconds[:2]), min(seconds[2:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="timed calls of each contender (default: %(default)s)")
    rounds = parser.parse_args().rounds
    torch.manual_seed(0)

    print(f"{describe_machine()}\n")
    print(
        "| Batch, channels, length | Forward: `torch.fft` | `cpu` | Gain | With backward: `torch.fft` | `cpu` | Gain |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    gains = []
    for shape in SHAPES:
        pairs = [measure(shape, backward, rounds) for backward in (False, True)]
        gains.append([theirs / ours for theirs, ours in pairs])
        cells = [f"{1e3 * theirs:.1f} ms | {1e3 * ours:.1f} ms | {theirs / ours:.1f}×" for theirs, ours in pairs]
        print(f"| {', '.join(map(str, shape))} | {' | '.join(cells)} |", flush=True)
    forward, both = (statistics.geometric_mean(column) for column in zip(*gains, strict=True))
    print(f"| Geometric mean | | | **{forward:.1f}×** | | | **{both:.1f}×** |")


if __name__ == "__main__":
    main()
