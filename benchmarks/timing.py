"""Measurements that hold up on a noisy machine."""

import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import torch


def median_seconds(contenders: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Times the contenders in turns, so that a slow spell of the machine hits them all."""
    samples: list[list[float]] = [[] for _ in contenders]
    for _ in range(1 + rounds):
        for contender, times in zip(contenders, samples, strict=True):
            start = time.perf_counter()
            contender()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in samples]  # the first round warms up


def describe_machine(device: str = "cpu") -> str:
    if device != "cpu":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}, Triton {metadata.version('triton')}"
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def peak_gigabytes(*arguments: object) -> float:
    """Of a Python process with these arguments."""
    # A child's peak starts at its parent's size, so a small process comes between.
    parent = "import resource as r, subprocess, sys; subprocess.check_call(sys.argv[1:]); "
    parent += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    command = [sys.executable, "-c", parent, sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(result.stderr)
    return int(result.stdout.split()[-1]) * 1024 / 1e9
