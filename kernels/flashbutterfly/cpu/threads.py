"""Lends torch's thread pool to the core, where that is safe."""

import ctypes
import functools
import os
from pathlib import Path

import torch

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
