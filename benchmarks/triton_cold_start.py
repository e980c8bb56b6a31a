"""Times what `hf-longconv bench` spends on compiling from a cold cache. Fails if its pool has missed a kernel.

The launches go to the idle H100 of `triton_host.py`. Batches and channels are few, which leaves the binaries the same.
"""

import argparse
import concurrent.futures
import os
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import torch
import triton

from flashbutterfly.timing import describe_machine
from flashbutterfly.triton import guard, launches
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.precompiling import CompilerPool
from hf_longconv.benchmarking import models, on_gpu, tuning
from hf_longconv.benchmarking.report import Table
from hf_longconv.commands import bench, bench_gpu
from triton_host import idle_gpu


def small_tables(kind: str) -> list[Table]:
    options = argparse.Namespace(device="cpu", backend="triton", dtype="bfloat16", channels_last=False, calls=1)
    options.shapes = [(8, 16, *rest) for _, _, *rest in on_gpu.SHAPES][: 1 if kind == "sample" else None]
    if kind != "all":
        return on_gpu.tables(options, 1.0) if kind == "sample" else tuning.tables(options)
    for sizes in (models.LANGUAGE, models.LRA_SIZES):
        sizes.update(hidden_size=16, num_hidden_layers=1)
    models.LRA_BATCH, models.MLP_INPUT = (8, models.LRA_BATCH[1]), (1, 64, models.MLP_INPUT[2])
    return [*on_gpu.tables(options, 1.0), models.table(options), bench_gpu.table(bench.DTYPES, options)]


def seconds_in_the_pool() -> float:
    """The CPU time of the pool's processes, with that of the compilers that they have run."""
    return sum(sum(child.cpu_times()[:4]) for child in psutil.Process().children())


def seconds_to_launch(table: Table) -> float:
    """The time that the main process takes to find, load and launch a table's kernels."""
    times = []

    def launch(*arguments: Any) -> None:
        start = time.perf_counter()
        launches.launch_now(*arguments)
        times.append(time.perf_counter() - start)

    with mock.patch.object(guard, "launch_now", launch):
        for case in table.cases:
            case.rehearse()
    return sum(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("all", "tune", "sample"), help="`bench`, `bench --tune`, or one shape")
    tables = small_tables(parser.parse_args().kind)
    print(f"{describe_machine()}, Triton {triton.__version__}\n")
    print("| Table | Binaries | CPU time in the pool | Loading, in the main process |\n|---|--:|--:|--:|")
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TRITON_CACHE_DIR=cache),
        mock.patch("torch.randn", torch.empty),  # a CPU would spend minutes on the longest rows' values and transforms
        mock.patch.object(Call, "run_in_torch"),
        idle_gpu(),
    ):
        compilers = CompilerPool()
        for table in tables:
            before = seconds_in_the_pool()
            concurrent.futures.wait(futures := compilers.submit(case.rehearse for case in table.cases))
            in_pool, compiled = seconds_in_the_pool() - before, set(Path(cache).glob("*/*"))
            print(
                f"| {table.title} | {len(futures)} | {in_pool:.0f} s | {seconds_to_launch(table):.1f} s |", flush=True
            )
            if missed := {path.name for path in set(Path(cache).glob("*/*")) - compiled}:
                raise SystemExit(f"The main process had to compile {', '.join(sorted(missed))}")
        compilers.close()


if __name__ == "__main__":
    main()
