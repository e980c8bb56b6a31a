"""The core's C interface in ctypes. It mirrors `core/abi.h` and `core/exports.cpp`."""

import ctypes
from collections.abc import Iterable
from ctypes import POINTER, c_bool, c_char_p, c_int64, c_void_p
from pathlib import Path

import torch

from flashbutterfly import operands

_DTYPE_CODES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


def _integers(*names: str) -> list[tuple[str, type]]:
    return [(name, c_int64) for name in names]


class Tensor(ctypes.Structure):
    _fields_ = (("data", c_void_p), *_integers("dtype", "length", "batch_stride", "channel_stride", "time_stride"))


class Operands(ctypes.Structure):
    _fields_ = tuple((name, Tensor) for name in operands.Operands._fields)


class Plan(ctypes.Structure):
    _fields_ = (
        *_integers("size", "levels", "outer_levels"),
        ("radices", POINTER(c_int64)),
        ("twiddles", c_void_p),
        ("twists", c_void_p),
    )


class Schedule(ctypes.Structure):
    _fields_ = (
        *_integers("batch", "channels", "batch_parts", "workers"),
        ("parallel_for", c_void_p),
        ("workspace", c_void_p),
    )


def describe(tensor: torch.Tensor | None) -> Tensor:
    """A signal, a kernel or a skip vector, as a `(batch, channels, length)` view."""
    if tensor is None:
        return Tensor()
    data, dtype = tensor.data_ptr(), _DTYPE_CODES[tensor.dtype]
    if tensor.ndim == 1:
        return Tensor(data, dtype, 1, 0, tensor.stride(0), 0)
    if tensor.ndim == 2:
        return Tensor(data, dtype, tensor.shape[1], 0, *tensor.stride())
    return Tensor(data, dtype, tensor.shape[2], *tensor.stride())


def describe_all(tensors: Iterable[torch.Tensor | None]) -> Operands:
    return Operands(*map(describe, tensors))


def load(path: Path) -> ctypes.CDLL:
    """Calls through a `CDLL` release the GIL."""
    library = ctypes.CDLL(str(path))
    call = (POINTER(Plan), POINTER(Schedule), POINTER(Operands))
    signatures = {
        "lanes": (c_int64, ()),
        "processor_has": (c_bool, (c_char_p,)),
        "fault_in": (c_bool, (POINTER(Schedule), c_void_p, c_int64)),
        "fill_twiddles": (None, (POINTER(Plan),)),
        "workspace_bytes": (c_int64, (*call, c_bool)),
        "forward": (c_bool, (*call, POINTER(Tensor))),
        "backward": (c_bool, (*call, POINTER(Tensor), POINTER(Operands))),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, f"flashbutterfly_{name}")
        function.restype, function.argtypes = result, arguments
    return library
