"""Times the gated operator on a GPU, beside its rivals and the least time that the GPU's memory allows."""

import argparse
import functools
import importlib.util
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from flashbutterfly.timing import bytes_beyond_cache, median_seconds
from hf_longconv.benchmarking.convolutions import (
    PASSES,
    Convolution,
    Shape,
    error_in_last_channel,
    fft_conv,
    label,
    milliseconds,
    of_channels,
    on_backend,
    one_pass,
    random_inputs,
    require_agreement,
)
from hf_longconv.benchmarking.report import Case, Figures, Table

SHAPES: list[Shape] = [*((64, 768, 2**bits) for bits in range(10, 15)), (8, 768, 1024), (4, 768, 4096)]
SHAPES += [(32, 128, 1024), (32, 128, 65536), (8, 768, 16384, 256), (8, 768, 4096, 4)]
_BYTES_AN_ELEMENT = 120  # about the most that a row needs at once, in float32
_MOST_FOR_A_RIVAL = 2**26  # elements in one call; `torch.fft` and its gradients take about 80 bytes for each


def shapes_that_fit(options: argparse.Namespace) -> list[Shape]:
    """Returns the default shapes, each with a smaller batch if the GPU's memory needs that."""
    memory = torch.cuda.get_device_properties(options.device).total_memory if options.device == "cuda" else math.inf
    elements = memory / _BYTES_AN_ELEMENT * 4 / getattr(torch, options.dtype).itemsize
    return [(int(max(1, min(batch, elements / (rest[0] * rest[1])))), *rest) for batch, *rest in SHAPES]


def copy_rate(options: argparse.Namespace) -> float:
    """Measures the bytes that a large copy reads and writes in a second."""
    source, target = torch.zeros(2, bytes_beyond_cache(options.device), device=options.device)
    (seconds,) = median_seconds([functools.partial(target.copy_, source)], options.rounds, options.device)
    return 2 * source.nbytes / seconds


def tables(options: argparse.Namespace, bytes_a_second: float) -> list[Table]:
    """Returns a table for each pass and each rival."""
    rivals: dict[str, Convolution] = {"`torch.fft`": fft_conv}
    if options.dtype != "float32" and importlib.util.find_spec("flashfftconv"):
        rivals["FlashFFTConv"] = _flashfftconv
    found = []
    for (name, rival), (title, backward) in itertools.product(rivals.items(), PASSES.items()):
        columns = {f"`{options.backend}`": "{ms:.3f} ms", name: "{rival_ms:.3f} ms", "Gain": "{gain:.1f}×"}
        columns |= {"Floor": "{floor_ms:.3f} ms", "Over the floor": "{over_floor:.1f}×", "Error": "{error:.0e}"}
        cases = [
            Case(
                label(shape),
                functools.partial(_measure, shape, backward, rival, bytes_a_second, options),
                functools.partial(_run_once, shape, backward, options),
            )
            for shape in options.shapes
        ]
        found.append(Table(title if rival is fft_conv else f"{title}, against {name}", columns, cases, has_mean=True))
    return found


def gated_inputs(shape: Shape, options: argparse.Namespace) -> list[Tensor]:
    """Returns `random_inputs` as the flags ask for them."""
    return random_inputs(shape, getattr(torch, options.dtype), options.device, options.channels_last, gated=True)


def uncached_inputs(shape: Shape, options: argparse.Namespace) -> list[list[Tensor]]:
    """Returns enough sets of inputs that calls which take them in turn find none in the GPU's cache."""
    first = gated_inputs(shape, options)
    count = min(options.calls, math.ceil(bytes_beyond_cache(options.device) / _least_bytes(first, backward=False)))
    return [first, *(gated_inputs(shape, options) for _ in range(count - 1))]


def in_turn(runs: list[Callable[[], object]]) -> Callable[[], object]:
    """Returns a function that makes the next of `runs` at each call."""
    cycle = itertools.cycle(runs)
    return lambda: next(cycle)()


def _least_bytes(inputs: list[Tensor], backward: bool) -> int:
    """Returns the bytes of the operands and results, which a pass must read or write at least once."""
    u, k, *_ = inputs
    forward = 4 * u.nbytes + k.nbytes  # the input, two gates and the output
    return forward + backward * (7 * u.nbytes + 2 * k.nbytes)  # those three again, and four gradients


def _run_once(shape: Shape, backward: bool, options: argparse.Namespace) -> None:
    one_pass(on_backend(options.backend), gated_inputs(shape, options), backward)


def _measure(
    shape: Shape, backward: bool, rival: Convolution, bytes_a_second: float, options: argparse.Namespace
) -> Figures:
    """Checks and times one shape. The rival gets contiguous inputs, and a large shape's channels in groups."""
    ours, sets = on_backend(options.backend), uncached_inputs(shape, options)
    size = max(1, _MOST_FOR_A_RIVAL // (shape[0] * shape[2]))
    groups = [slice(first, first + size) for first in range(0, shape[1], size)]
    error = _check(one_pass(ours, sets[0], backward), sets[0], groups, options.backend)

    def run_rival(parts: list[list[Tensor]]) -> None:
        for part in parts:
            one_pass(rival, part, backward)

    theirs = [[[x.contiguous() for x in of_channels(inputs, group)] for group in groups] for inputs in sets]
    our_calls = in_turn([functools.partial(one_pass, ours, inputs, backward) for inputs in sets])
    # Waking autograd's own thread can take longer than a call, and a model pays for that only once in a step.
    with torch.autograd.set_multithreading_enabled(False):
        ms, rival_ms = milliseconds([our_calls, in_turn([functools.partial(run_rival, x) for x in theirs])], options)
    floor_ms = 1e3 * _least_bytes(sets[0], backward) / bytes_a_second
    figures = {"ms": ms, "rival_ms": rival_ms, "gain": rival_ms / ms}
    return figures | {"floor_ms": floor_ms, "over_floor": ms / floor_ms, "error": error}


def _check(results: tuple[Tensor, ...], inputs: list[Tensor], groups: list[slice], backend: str) -> float:
    """Raises unless the results agree with `torch.fft`'s. Returns their error against float64."""
    for group in groups:
        expected = one_pass(fft_conv, of_channels(inputs, group), backward=len(results) > 1)
        for pair in zip(of_channels(results, group), expected, strict=True):
            require_agreement(*pair, inputs[0].dtype, backend)
    return error_in_last_channel(results, inputs)


def _flashfftconv(u: Tensor, k: Tensor, in_gate: Tensor, out_gate: Tensor) -> Tensor:
    """Convolves `u` causally with `k` through the authors' FlashFFTConv."""
    return _flashfftconv_module(2 * u.shape[-1], u.dtype, u.device)(u, k, in_gate, out_gate)


@functools.cache
def _flashfftconv_module(size: int, dtype: torch.dtype, device: torch.device) -> Convolution:
    from flashfftconv import FlashFFTConv

    return FlashFFTConv(size, dtype=dtype).to(device)
