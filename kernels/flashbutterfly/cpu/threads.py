"""Lends torch's thread pool to the core, where that is safe."""

import ctypes
import functools
import os
from pathlib import Path

import torch

from flashbutterfly.cpu import abi

_ELEMENTS_PER_WORKER = 2**15
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among Linux's process flags
_IMPORTING_PROCESS = os.getpid()


@functools.cache
def torch_parallel_for(process_id: int) -> int | None:
    """Returns the address of torch's `parallel_for`, or `None` if the core must start threads of its own.

    OpenMP's threads do not survive a fork, and a child that waits for them hangs.
    """
    if process_id != _IMPORTING_PROCESS or _was_forked_before_import():
        return None
    function = getattr(ctypes.CDLL(torch._C.__file__), "torch_parallel_for", None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def _was_forked_before_import() -> bool:
    status = Path("/proc/self/stat")
    if not status.exists():
        return False
    fields_after_name = status.read_bytes().rpartition(b")")[2].split()
    return bool(int(fields_after_name[6]) & _FORKED_WITHOUT_EXEC)


def schedule_for(elements: int) -> abi.Schedule:
    """Returns a schedule that shares position-wise work on so many elements between threads."""
    workers = max(1, min(torch.get_num_threads(), elements // _ELEMENTS_PER_WORKER))
    return abi.Schedule(workers=workers, parallel_for=torch_parallel_for(os.getpid()))


def check(succeeded: bool) -> None:
    """Raises if a call of the core has failed, which only its threads can make it do."""
    if not succeeded:
        raise RuntimeError("the C++ core of flashbutterfly could not start its threads")
