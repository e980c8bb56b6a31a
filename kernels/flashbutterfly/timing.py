"""Timing helpers whose comparisons hold up on a noisy machine."""

import importlib.util
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch


def median_seconds(contenders: Sequence[Callable[[], object]], rounds: int, device: str = "cpu") -> list[float]:
    """Returns each contender's median time. They run in turns, so that a slow spell of the machine hits them all."""
    clock = _on_host if device == "cpu" else _on_gpu
    samples = [[clock(contender) for contender in contenders] for _ in range(1 + rounds)]
    return list(map(statistics.median, zip(*samples[1:], strict=True)))  # the first round warms up


def _on_host(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _on_gpu(work: Callable[[], object]) -> float:
    """Times `work` between two of the GPU's events, with nothing of its inputs in the cache at the start."""
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    torch.zeros(bytes_beyond_cache("cuda"), dtype=torch.uint8, device="cuda")
    start.record()
    work()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1e3


def bytes_beyond_cache(device: str) -> int:
    """Returns an amount of data that leaves nothing older in a GPU's cache. For a CPU it is a small stand-in."""
    return 2**20 if device == "cpu" else max(2**26, 4 * torch.cuda.get_device_properties(device).L2_cache_size)


def describe_machine(device: str = "cpu") -> str:
    """Returns one line that names the processor or GPU and the library versions, to print beside a measurement."""
    if device != "cpu":
        version = importlib.import_module("triton").__version__ if importlib.util.find_spec("triton") else "absent"
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}, Triton {version}"
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
