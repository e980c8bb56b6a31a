"""Times `long_conv` on a CPU: against FFT libraries, on the shapes that models send it, and on its worst."""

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
from hf_longconv.benchmarking.on_cpu import SHAPES

ROUNDS, SMALL_CALLS = 9, 1000
CHUNK_POINTS = (2**15, 2**17, 2**19)
LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {"contiguous": Tensor.contiguous, "channels-last": channels_last}
# A shape and a number of threads, and what they are compared with. None is torch's own number.
RATIOS = {
    "Length 131,072 against 4,096, for as many elements": (((2, 64, 131072), None), ((2, 2048, 4096), None)),
    "Length 4,097 against 4,096": (((32, 128, 4097), None), ((32, 128, 4096), None)),
    "One thread against two": (((32, 128, 4096), 1), ((32, 128, 4096), 2)),
}
CORNER_SIZES, MOST_ELEMENTS = ((1, 64, 4096), (1, 2, 3, 4, 9, 128), (1, 8, 64, 256, 4096, 262144)), 2**21


def torch_in_chunks(u: Tensor, k: Tensor, points: int) -> Tensor:
    """`torch.fft` on about this many points at a time, so that they stay in the cache."""
    (batch, channels, length), y = u.shape, torch.empty_like(u)
    rows = max(1, points // length)
    entries = max(1, rows // channels)
    for first in range(0, channels, rows):
        spectrum = torch.fft.rfft(k[first : first + rows], 2 * length)
        for entry in range(0, batch, entries):
            chunk = slice(entry, entry + entries), slice(first, first + rows)
            y[chunk] = torch.fft.irfft(torch.fft.rfft(u[chunk], 2 * length).mul_(spectrum))[..., :length]
    return y


def ducc_transforms(u: Tensor, k: Tensor) -> Tensor:
    from ducc0 import fft

    length, threads = u.shape[-1], torch.get_num_threads()
    signal, kernel = (fft.r2c(functional.pad(x, (0, length)).numpy(), [x.ndim - 1], nthreads=threads) for x in (u, k))
    signal *= kernel
    y = fft.c2r(signal, [2], 2 * length, forward=False, inorm=2, nthreads=threads, allow_overwriting_input=True)
    return torch.from_numpy(y[..., :length])


def ducc_convolution(u: Tensor, k: Tensor) -> Tensor:
    """Its fused convolution, which takes one kernel at a time."""
    from ducc0 import fft

    length = u.shape[-1]
    signal, kernel = (functional.pad(x, (0, length)).numpy() for x in (u, k))
    for channel, taps in enumerate(kernel):
        fft.convolve_axis(signal[:, channel], signal[:, channel], 1, taps, torch.get_num_threads())
    return torch.from_numpy(signal[..., :length])


def rivals() -> None:
    """The forward pass against the best that FFT libraries do. It needs `pip install ducc0`."""
    print("| Forward | `cpu` | `torch.fft` in chunks | ducc0 | Gain on the faster |\n|---|--:|--:|--:|--:|")
    gains = []
    for shape in SHAPES:
        u, k = torch.randn(shape), torch.randn(shape[1:])
        ours = [functools.partial(long_conv, signal, k, backend="cpu") for signal in (u, channels_last(u))]
        chunked = [functools.partial(torch_in_chunks, u, k, points) for points in CHUNK_POINTS]
        ducc = [functools.partial(conv, u, k) for conv in (ducc_transforms, ducc_convolution)]
        contenders, expected = [*ours, *chunked, *ducc], fft_conv(u, k)
        for contender in contenders:
            require_agreement(contender(), expected, u.dtype)
        seconds = dict(zip(contenders, median_seconds(contenders, rounds=5), strict=True))
        own, *others = (min(seconds[variant] for variant in variants) for variants in (ours, chunked, ducc))
        gains.append(min(others) / own)
        times = " | ".join(f"{1e3 * time:.1f} ms" for time in (own, *others))
        print(f"| {', '.join(map(str, shape))} | {times} | {gains[-1]:.1f}× |", flush=True)
    print(f"| Geometric mean | | | | **{statistics.geometric_mean(gains):.1f}×** |")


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
    tables = {table.__name__: table for table in (rivals, shapes, scaling, corners)}
    for name, table in tables.items():
        commands.add_parser(name, help=table.__doc__)
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"{describe_machine()}\n")
    tables[options.table]()


if __name__ == "__main__":
    main()
