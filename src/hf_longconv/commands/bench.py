"""`hf-longconv bench`: times `long_conv` against `torch.fft`. On a GPU it also times models, and checks every plan."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch

import flashbutterfly
from flashbutterfly import backends, triton
from flashbutterfly.timing import describe_machine
from hf_longconv.benchmarking import on_cpu, on_gpu
from hf_longconv.benchmarking.convolutions import Shape
from hf_longconv.benchmarking.report import Report, Table
from hf_longconv.commands import bench_gpu

DTYPES = ["float32", "bfloat16", "float16"]
_DEFAULTS = {
    "cpu": {"backend": "cpu", "dtype": "float32", "calls": 1},
    "cuda": {"backend": "triton", "dtype": "bfloat16", "calls": 5, "output_dir": Path("longconv-bench")},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", choices=_DEFAULTS, default=device, help="by default, a GPU if there is one")
    parser.add_argument("--backend", choices=flashbutterfly.BACKENDS, help="by default, cpu or triton, by the device")
    parser.add_argument("--dtype", choices=DTYPES, help="by default, bfloat16 on a GPU")
    parser.add_argument(
        "--shapes", nargs="+", type=_shape, metavar="BATCH,CHANNELS,LENGTH[,TAPS]", help="time only these"
    )
    layout_help = "give long_conv signals whose channels are adjacent in memory; by default, the faster layout"
    parser.add_argument("--channels_last", action="store_true", help=layout_help)
    parser.add_argument("--rounds", type=_count, default=7, help="timings of each contender (default: %(default)s)")
    parser.add_argument("--calls", type=_count, help="calls in each timing")
    parser.add_argument("--tune", action="store_true", help="time the Triton planner's other choices, and nothing else")
    parser.add_argument("--time_limit", type=_count, metavar="SECONDS", help="start no row after this time")
    parser.add_argument("--output_dir", type=Path, help="for JSON and a picture; on a GPU, longconv-bench")


def run(options: argparse.Namespace) -> None:
    if options.device == "cuda" and not torch.cuda.is_available():
        raise ValueError("torch finds no CUDA or ROCm device")
    checked_dtypes = [options.dtype] if options.dtype else DTYPES
    for name, value in _DEFAULTS[options.device].items():
        setattr(options, name, getattr(options, name) or value)
    uses_triton = backends.resolve(options.backend, torch.empty(0, device=options.device)) == "triton"
    if options.tune and not uses_triton:
        raise ValueError(f"--tune is for the triton backend, not {options.backend}")
    if reason := uses_triton and (options.tune or options.backend == "triton") and triton.why_unavailable():
        raise ValueError(f"the triton backend cannot run: {reason}")

    torch.manual_seed(0)
    facts = {"machine": describe_machine(options.device)}
    facts |= {name: getattr(options, name) for name in ("backend", "dtype", "channels_last", "rounds", "calls")}
    print(f"{facts['machine']}, {options.dtype}")
    print("Shapes are batch, channels, length. Errors are relative to float64, in the last channel.", flush=True)
    name = "tune.json" if options.tune else "bench.json"
    report = Report(facts, options.output_dir and options.output_dir / name, options.time_limit)
    with contextlib.ExitStack() as stack:
        compilers = None
        if uses_triton and not triton.why_unavailable() and not triton.is_interpreted():
            from flashbutterfly.triton.precompiling import CompilerPool  # imports Triton

            compilers = stack.enter_context(contextlib.closing(CompilerPool()))
        if uses_triton or options.device == "cuda":
            tables = _tables_for_a_gpu(options, checked_dtypes, report)
        else:
            options.shapes = list(dict.fromkeys(options.shapes or on_cpu.SHAPES))
            tables = iter(on_cpu.tables(options))
        for table in tables:
            report.add(table, compilers)
    report.finish()
    if report.failed:
        raise ValueError("some cases failed, as their rows say")


def _tables_for_a_gpu(options: argparse.Namespace, checked_dtypes: list[str], report: Report) -> Iterator[Table]:
    """Yields the timings first, as the checks take most of the compiling. `--shapes` leaves only the operator's."""
    is_whole, options.shapes = (
        not options.shapes,
        list(dict.fromkeys(options.shapes or on_gpu.shapes_that_fit(options))),
    )
    if options.tune:
        from hf_longconv.benchmarking import tuning  # imports Triton

        yield from tuning.tables(options)
        return
    rate = report.facts["copied_bytes_a_second"] = on_gpu.copy_rate(options)
    print(f"Calls are gated. A copy moves {rate / 1e9:,.0f} GB/s, and a floor is the time to move a call's tensors so.")
    yield from on_gpu.tables(options, rate)
    if is_whole:
        from hf_longconv.benchmarking import models  # imports Transformers

        yield models.table(options)
        yield bench_gpu.table(checked_dtypes, options)


def _shape(text: str) -> Shape:
    if text.count(",") not in (2, 3):
        raise argparse.ArgumentTypeError(f"{text!r} is not BATCH,CHANNELS,LENGTH or BATCH,CHANNELS,LENGTH,TAPS")
    shape = tuple(map(_count, text.split(",")))
    if shape[-1] > shape[2]:
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape: it has more taps than its length")
    return shape


def _count(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
