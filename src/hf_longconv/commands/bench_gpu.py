"""`hf-longconv bench` on a GPU: checks every plan, times the operator and a training step, and prints one table."""

import argparse
import functools
import importlib.util
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from flashbutterfly import MAX_LENGTH, long_conv
from flashbutterfly.operands import Operands
from flashbutterfly.timing import describe_machine, median_seconds
from flashbutterfly.triton import planner
from hf_longconv.commands import bench
from hf_longconv.commands.bench import Shape, channels_last, relative_error, require_agreement

LENGTHS = [2**bits for bits in range(8, MAX_LENGTH.bit_length())]
MODEL: dict[str, Any] = {"block_type": "gated", "hidden_size": 768, "num_hidden_layers": 4, "vocab_size": 256}
MODEL_BATCHES = [(8, 1024), (2, 4096), (1, 16384)]
_SHORT_KERNELS = (4, 64, 200, 400, 1000, 4000)  # taps that lead to direct sums, and to each size of window
_LONGEST_WIDE = 2**20  # longer rows are checked in one channel, to fit a small GPU

Row = Callable[[], str]  # measures a case, and returns the cells after its name


@functools.cache
def flashfftconv_module(size: int, dtype: torch.dtype, device: torch.device) -> bench.Convolution:
    """Builds the FlashFFTConv module for an FFT of `size`, once, so that building it is not timed."""
    from flashfftconv import FlashFFTConv

    return FlashFFTConv(size, dtype=dtype).to(device)


def flashfftconv(u: Tensor, k: Tensor) -> Tensor:
    """Convolves `u` causally with `k` through the authors' FlashFFTConv."""
    return flashfftconv_module(2 * u.shape[-1], u.dtype, u.device)(u.contiguous(), k)


def each_plan(dtype: torch.dtype, last: bool, capability: int) -> list[tuple[Shape, int]]:
    """Returns a shape and a number of taps for each way in which the planner runs a call."""
    first: dict[Any, tuple[Shape, int]] = {}
    for length in LENGTHS:
        shape = (2, 8, length) if length <= _LONGEST_WIDE else (1, 1, length)
        u = torch.empty(shape, dtype=dtype, device="meta")
        for taps in (*(short for short in _SHORT_KERNELS if short < length), length):
            operands = Operands(channels_last(u) if last else u, u.new_empty(shape[1], taps), None, None, None, None)
            plans = tuple(planner.choose(operands, backward, capability) for backward in (False, True))
            first.setdefault(plans, (shape, taps))
    return list(first.values())


def check(shape: Shape, taps: int, dtype: torch.dtype, last: bool, options: argparse.Namespace) -> float:
    """Returns the worst error of a gated call's result and gradients against float64, and raises if it is too large."""
    signals = [torch.randn(shape, dtype=dtype, device=options.device) for _ in range(4)]
    k = torch.randn(shape[1], taps, device=options.device) / taps**0.5  # or a long row could overflow float16
    inputs = [k, *(map(channels_last, signals) if last else signals)]

    def results(backend: str, *tensors: Tensor) -> list[Tensor]:
        """Returns the output, and the gradient of every input."""
        k, u, in_gate, out_gate = leaves = [tensor.detach().requires_grad_() for tensor in tensors[:-1]]
        y = long_conv(u, k, in_gate=in_gate, out_gate=out_gate, backend=backend)
        return [y.detach(), *torch.autograd.grad(y, leaves, tensors[-1])]

    pairs = zip(results(options.backend, *inputs), results("torch", *(x.double() for x in inputs)), strict=True)
    return max(require_agreement(actual, expected, dtype) for actual, expected in pairs)


def check_plans(dtype: torch.dtype, last: bool, options: argparse.Namespace) -> str:
    """Checks every plan for one dtype and layout. If any fails, the error names each that did."""
    from flashbutterfly.triton.launches import current_capability  # imports Triton

    cases, errors, failures = each_plan(dtype, last, current_capability()), [], []
    for shape, taps in tqdm(cases, "Compiling and checking", leave=False, disable=None):
        try:
            errors.append(check(shape, taps, dtype, last, options))
        except Exception as error:  # the other plans are worth knowing about too
            failures.append(f"length {shape[2]} with {taps} taps ({bench.in_brief(error)})")
    if failures:
        raise ArithmeticError(f"{len(failures)} of {len(cases)} plans failed: {'; '.join(failures)}")
    return f"| | {len(cases)} agree | {max(errors):.0e}"


def time_operator(rival: bench.Convolution, shape: Shape, backward: bool, options: argparse.Namespace) -> str:
    """Times `long_conv` beside `rival`."""
    _, ours, theirs, error, _ = bench.measure(rival, shape, backward, options)
    return _cells(ours, theirs, error)


def time_training_step(batch: int, length: int, options: argparse.Namespace) -> str:
    """Times a language model's forward pass, backward pass and update, beside the same model's on `torch.fft`."""
    from hf_longconv import LongConvConfig, LongConvForCausalLM

    model: Any = LongConvForCausalLM(LongConvConfig(kernel_length=length, use_cache=False, **MODEL))
    model.to(options.device)
    ids, dtype = (
        torch.randint(MODEL["vocab_size"], (batch, length), device=options.device),
        getattr(torch, options.dtype),
    )
    optimizer = torch.optim.AdamW(model.parameters(), lr=0, fused=True)  # both backends must meet the same weights

    def steps(backend: str, count: int) -> Tensor:
        """Takes `count` steps, and returns the last logits."""
        model.config.conv_backend = backend
        for _ in range(count):
            optimizer.zero_grad()
            with torch.autocast(options.device, dtype, enabled=dtype != torch.float32):
                output = model(input_ids=ids, labels=ids)
            output.loss.backward()
            optimizer.step()
        return output.logits.detach()

    error = relative_error(steps(options.backend, 1), steps("torch", 1))
    if not error < 5e-2:
        raise ArithmeticError(f"the logits differ from those on torch.fft by {error:.0e}")
    runs = [functools.partial(steps, backend, options.calls) for backend in (options.backend, "torch")]
    ours, theirs = (total / options.calls for total in median_seconds(runs, options.rounds))
    return _cells(ours, theirs, error)


def _cells(ours: float, theirs: float, error: float) -> str:
    return f"{1e3 * ours:.3f} ms | {1e3 * theirs:.3f} ms | {theirs / ours:.1f}× | {error:.0e}"


def _rows(options: argparse.Namespace, dtypes: list[str], is_whole: bool) -> Iterator[tuple[str, Row]]:
    """Yields each row's name, and the function that measures it."""
    for dtype, last in itertools.product(dtypes if is_whole else (), (False, True)):
        name = f"Every plan: {dtype}, {'channels-last' if last else 'contiguous'}"
        yield name, functools.partial(check_plans, getattr(torch, dtype), last, options)
    rivals: dict[str, bench.Convolution] = {"": bench.fft_conv}
    if options.dtype != "float32" and importlib.util.find_spec("flashfftconv"):
        rivals[", against FlashFFTConv"] = flashfftconv
    for (against, rival), title, shape in itertools.product(rivals.items(), bench.PASSES, options.shapes):
        name = f"{title}: {', '.join(map(str, shape))}{against}"
        yield name, functools.partial(time_operator, rival, shape, bench.PASSES[title], options)
    for batch, length in MODEL_BATCHES if is_whole else ():
        name = f"Training step: {batch}, {MODEL['hidden_size']}, {length}"
        yield name, functools.partial(time_training_step, batch, length, options)


def report(options: argparse.Namespace) -> int:
    """Prints the table, and returns the number of rows that failed. With `--shapes`, it times only those."""
    dtypes, is_whole = [options.dtype] if options.dtype else bench.DTYPES, not options.shapes
    bench.fill_in_defaults(options)
    torch.manual_seed(0)
    print(f"{describe_machine(options.device)}. Times are in {options.dtype}, and shapes are batch, channels, length.")
    print("Errors are relative to float64. A training step's is that of its logits, relative to `torch.fft`'s.")
    print(
        f"\n| Case | `{options.backend}` | `torch.fft`, or the rival named | Gain | Error |\n|---|--:|--:|--:|--:|",
        flush=True,
    )
    failed = 0
    for name, row in _rows(options, dtypes, is_whole):
        try:
            cells = row()
        except Exception as error:  # a case that runs out of memory or fails to compile must not stop the others
            cells, failed = f"| | **Failed** | {bench.in_brief(error, 2000)}", failed + 1
        print(f"| {name} | {cells} |", flush=True)
    return failed
