"""Times `long_conv` on a CPU: against pyFFTW and `conv2d`, on the shapes that models send it, and on its worst."""

import argparse
import functools
import itertools
import math
import os
import statistics
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly import backends, cpu, long_conv
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv.benchmarking.convolutions import (
    Shape,
    channels_last,
    fft_conv,
    milliseconds,
    on_backend,
    one_pass,
    require_agreement,
)

ROUNDS, SMALL_CALLS = 9, 1000
CHUNK_POINTS = (2**13, 2**15, 2**17)
RIVAL_SHAPES = ((8, 128, 1024), (8, 128, 4096), (2, 128, 16384))
LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {"contiguous": Tensor.contiguous, "channels-last": channels_last}
# A shape and a number of threads, and what they are compared with. None is torch's own number.
RATIOS = {
    "Length 131,072 against 4,096, for as many elements": (((2, 64, 131072), None), ((2, 2048, 4096), None)),
    "Length 4,097 against 4,096": (((32, 128, 4097), None), ((32, 128, 4096), None)),
    "One thread against two": (((32, 128, 4096), 1), ((32, 128, 4096), 2)),
}
CORNER_SIZES, MOST_ELEMENTS = ((1, 64, 4096), (1, 2, 3, 4, 9, 128), (1, 8, 64, 256, 4096, 262144)), 2**21


class Fftw:
    """pyFFTW at its best: measured plans and reused buffers, on so many rows at a time that they stay in the cache.

    Like ours, it transforms the kernel on every call.
    """

    def __init__(self, length: int, rows: int) -> None:
        import pyfftw

        self.real, self.result = (pyfftw.empty_aligned((rows, 2 * length), "float32") for _ in range(2))
        self.spectrum = pyfftw.empty_aligned((rows, length + 1), "complex64")
        options = {"flags": ["FFTW_MEASURE"], "threads": torch.get_num_threads()}
        self.forward = pyfftw.FFTW(self.real, self.spectrum, **options)
        self.inverse = pyfftw.FFTW(self.spectrum, self.result, direction="FFTW_BACKWARD", **options)
        self.real[:] = 0

    def __call__(self, u: Tensor, k: Tensor, y: Tensor) -> Tensor:
        signals, kernels, results, (rows, size) = u.numpy(), k.numpy(), y.numpy(), self.real.shape
        for group in (slice(first, first + rows) for first in range(0, len(kernels), rows)):
            self.real[:, : size // 2] = kernels[group]
            self.forward.execute()
            kernel = self.spectrum * (1 / size)
            for signal, result in zip(signals, results, strict=True):
                self.real[:, : size // 2] = signal[group]
                self.forward.execute()
                self.spectrum *= kernel
                self.inverse.execute()
                result[group] = self.result[:, : size // 2]
        return y


def rivals() -> None:
    """The forward pass against pyFFTW, the fastest FFT library that we have found. It needs `pip install pyfftw`."""
    print("| Forward | pyFFTW | Contiguous | Gain | Channels-last | Gain |\n|---|--:|--:|--:|--:|--:|")
    gains = []
    for shape in RIVAL_SHAPES:
        u, k, y = torch.randn(shape), torch.randn(shape[1:]), torch.empty(shape)
        ours = [functools.partial(long_conv, layout(u), k, backend="cpu") for layout in LAYOUTS.values()]
        counts = {min(shape[1], max(1, points // shape[2])) for points in CHUNK_POINTS}
        theirs = [functools.partial(Fftw(shape[2], rows), u, k, y) for rows in counts]
        for contender in (*ours, *theirs):
            require_agreement(contender(), fft_conv(u, k), u.dtype)
        dense, last, *others = median_seconds([*ours, *theirs], ROUNDS)
        gains.append((min(others) / dense, min(others) / last))
        cells = (f"{1e3 * time:.2f} ms | {gain:.1f}×" for time, gain in zip((dense, last), gains[-1], strict=True))
        print(f"| {', '.join(map(str, shape))} | {1e3 * min(others):.2f} ms | {' | '.join(cells)} |", flush=True)
    means = (f"**{statistics.geometric_mean(column):.1f}×**" for column in zip(*gains, strict=True))
    print(f"| Geometric mean | | | {' | | '.join(means)} |")


def few_taps() -> None:
    """Short kernels against torch's depthwise `conv2d`, both on channels-last input."""
    print("| Taps, on (8, 128, 4096) | `conv2d` | `cpu` | Gain |\n|--:|--:|--:|--:|")
    u = channels_last(torch.randn(8, 128, 4096))
    for taps in (12, 16, 24, 32):
        k = torch.randn(128, taps)
        weight = k.flip(1)[:, None, None].contiguous(memory_format=torch.channels_last)
        image = u.mT[:, None].permute(0, 3, 1, 2)
        conv2d = functools.partial(functional.conv2d, image, weight, padding=(0, taps - 1), groups=128)
        require_agreement(conv2d()[:, :, 0, : u.shape[2]], long_conv(u, k), u.dtype)
        theirs, ours = median_seconds([conv2d, functools.partial(long_conv, u, k)], 3 * ROUNDS)
        print(f"| {taps} | {1e3 * theirs:.2f} ms | {1e3 * ours:.2f} ms | {theirs / ours:.1f}× |", flush=True)


def shapes() -> None:
    """The shapes that models send: short kernels, long single rows, and tiny calls."""
    print("| Taps, on (4, 256, length) | 16,384 | Against a copy | 163,840 |\n|--:|--:|--:|--:|")
    short, long = (torch.randn(4, length, 256).mT for length in (16_384, 163_840))
    for taps in (4, 8, 32, 200, 1024):
        calls = [functools.partial(long_conv, u, torch.randn(256, taps)) for u in (short, long)]
        copy = functools.partial(torch.empty_like(short).copy_, short)
        copied, seconds, longer = median_seconds([copy, *calls], ROUNDS)
        print(f"| {taps} | {1e3 * seconds:.0f} ms | {seconds / copied:.1f}× | {1e3 * longer:.0f} ms |", flush=True)

    print("\n| Length, on (1, 256) | Contiguous | Channels-last | Ratio |\n|--:|--:|--:|--:|")
    for length in (32_768, 131_072):
        u, k = torch.randn(1, 256, length), torch.randn(256, length)
        dense, last = median_seconds([functools.partial(long_conv, x, k) for x in (u, channels_last(u))], ROUNDS)
        print(f"| {length:,} | {1e3 * dense:.0f} ms | {1e3 * last:.0f} ms | {last / dense:.2f}× |", flush=True)

    u, k = torch.randn(1, 1, 1), torch.randn(1, 1)
    loops = [lambda conv=conv: [conv(u, k) for _ in range(SMALL_CALLS)] for conv in (long_conv, fft_conv)]
    ours, theirs = (1e6 * seconds / SMALL_CALLS for seconds in median_seconds(loops, ROUNDS))
    print(f"\nThe smallest call takes {ours:.0f} µs, and on `torch.fft` {theirs:.0f} µs.")


def forward(layout: str, shape: Shape, threads: int) -> Callable[[], object]:
    u, k = LAYOUTS[layout](torch.randn(shape)), torch.randn(shape[1:])

    def call() -> None:
        torch.set_num_threads(threads)
        long_conv(u, k, backend="cpu")

    return call


def scaling() -> None:
    """How the forward time grows with the length, and falls with threads."""
    usual_threads = torch.get_num_threads()
    print("| Forward time | Contiguous | Channels-last |\n|---|--:|--:|")
    for name, cases in RATIOS.items():
        pairs = (
            median_seconds([forward(layout, shape, threads or usual_threads) for shape, threads in cases], ROUNDS)
            for layout in LAYOUTS
        )
        print(f"| {name} | {' | '.join(f'{first / second:.2f}×' for first, second in pairs)} |", flush=True)


def gain_on_torch(shape: Shape, dtype: torch.dtype, layout: str, backward: bool) -> float:
    u, k = LAYOUTS[layout](torch.randn(shape, dtype=dtype)), torch.randn(shape[1:])
    timing = argparse.Namespace(calls=10 if u.numel() < 2**14 else 1, rounds=7, device="cpu")
    passes = [functools.partial(one_pass, on_backend(name), [u, k, u], backward) for name in ("auto", "torch")]
    ours, theirs = milliseconds(passes, timing)
    return theirs / ours


def corners() -> None:
    """Looks for a case in which `auto` is slower than the `torch` backend, among shapes that suit the core least."""
    sizes = [shape for shape in itertools.product(*CORNER_SIZES) if math.prod(shape) <= MOST_ELEMENTS]
    # For the others, `auto` is the `torch` backend.
    sizes = [shape for shape in sizes if backends.select("auto", torch.empty(shape)) is cpu]
    cases = list(itertools.product(sizes, (torch.float32, torch.bfloat16), LAYOUTS, (False, True)))
    print(f"{len(cases)} cases\n")
    print("| Instruction set | Cases slower than `torch` | Least gain | Where | Median gain |\n|---|--:|--:|---|--:|")
    for name in cpu.instruction_sets()[:-1] or ["portable"]:
        os.environ["FLASHBUTTERFLY_ISA"] = name
        gains = sorted(((gain_on_torch(*case), case) for case in cases), key=lambda pair: pair[0])
        (least, (shape, dtype, layout, backward)), median = gains[0], gains[len(gains) // 2][0]
        where = f"{shape}, {str(dtype).removeprefix('torch.')}, {layout}{', with backward' * backward}"
        slower = sum(gain < 1 for gain, _ in gains)
        print(f"| `{name}` | {slower} | {least:.2f}× | {where} | {median:.1f}× |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="table", required=True)
    tables = {table.__name__: table for table in (rivals, few_taps, shapes, scaling, corners)}
    for name, table in tables.items():
        commands.add_parser(name, help=table.__doc__)
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"{describe_machine()}\n")
    tables[options.table]()


if __name__ == "__main__":
    main()
