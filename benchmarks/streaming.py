"""Times a causal model on a signal that arrives in blocks, on one thread: through `Stream`, and through its cache."""

import copy
import functools
import statistics
import time

import numpy
import torch

from flashbutterfly import cpu
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvModel, Stream

BLOCK, BLOCKS, WHOLE_PASS = 64, 3000, 65536
TAPS = (4096, 32768)


def model_with(taps: int) -> LongConvModel:
    sizes = {"input_size": 1, "hidden_size": 32, "num_hidden_layers": 4, "kernel_length": taps}
    return LongConvModel(LongConvConfig(block_type="s4", kernels_per_feature=1, squash=0, **sizes)).eval()  # type: ignore[arg-type]


def streams() -> None:
    print("| Taps | Its share of a whole pass | A block of 64 | Ratio | 99th percentile over the mean |")
    print("|--:|--:|--:|--:|--:|")
    for taps in TAPS:
        model, signal = model_with(taps), torch.randn(1, BLOCK * BLOCKS, 1)
        whole = functools.partial(model, input_values=signal[:, :WHOLE_PASS], use_cache=False)
        share, stream, seconds = median_seconds([whole], 7)[0] * BLOCK / WHOLE_PASS, Stream(model), []
        for block in signal.split(BLOCK, 1):
            start = time.perf_counter()
            stream(block)
            seconds.append(time.perf_counter() - start)
        mean, slow = statistics.fmean(seconds[1:]), numpy.percentile(seconds[1:], 99)  # the first allocates
        print(f"| {taps:,} | {1e3 * share:.3f} ms | {1e3 * mean:.3f} ms | {mean / share:.1f}× | {slow / mean:.1f}× |")


def caches() -> None:
    """The history is as long as the kernel. The first block after it costs most, as it opens an epoch."""
    print(
        "\n| Taps | Block | The first, over reading everything again | The mean of the next eight |\n|--:|--:|--:|--:|"
    )
    for taps in TAPS:
        model = model_with(taps)
        for size in (2, BLOCK, taps // 10):
            signal = torch.randn(1, taps + 9 * size, 1)
            cache, ratios = model(input_values=signal[:, :taps], use_cache=True).cache, []
            for stop in range(taps + size, signal.shape[1] + 1, size):
                copies = [copy.deepcopy(cache) for _ in range(4)]
                block = functools.partial(model, input_values=signal[:, stop - size : stop])
                again = functools.partial(model, input_values=signal[:, :stop], use_cache=False)
                cached, whole = median_seconds([lambda: block(cache=copies.pop()), again], 3)  # noqa: B023
                ratios.append(cached / whole)
                block(cache=cache)
            print(f"| {taps:,} | {size:,} | {ratios[0]:.2f}× | {statistics.fmean(ratios[1:]):.2f}× |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{describe_machine()}, {cpu.instruction_set()}\n")
    with torch.no_grad():
        streams()
        caches()
