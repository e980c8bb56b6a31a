"""Timing helpers whose comparisons hold up on a noisy machine."""

import importlib.util
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch


def median_seconds(contenders: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Returns each contender's median time. They run in turns, so that a slow spell of the machine hits them all."""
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
    """Returns one line that names the processor or GPU and the library versions, to print beside a measurement."""
    if device != "cpu":
        version = importlib.import_module("triton").__version__ if importlib.util.find_spec("triton") else "absent"
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}, Triton {version}"
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
