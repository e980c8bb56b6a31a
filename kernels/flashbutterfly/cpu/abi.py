"""Declares the C++ core's C interface in ctypes. It mirrors `core/abi.h` and `core/exports.cpp`."""

import ctypes
import struct
from collections.abc import Iterable
from ctypes import POINTER, c_bool, c_char_p, c_int64, c_void_p
from pathlib import Path

import torch

_DTYPE_CODES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
_TENSOR = struct.Struct("P5q")  # packing bytes takes a fifth of the time of filling a ctypes structure
_ABSENT = bytes(_TENSOR.size)


def _integers(*names: str) -> list[tuple[str, type]]:
    return [(name, c_int64) for name in names]


class Plan(ctypes.Structure):
    """A transform's size, radices and tables. `Plan` in `core/abi.h` describes the fields."""

    _fields_ = (
        *_integers("size", "levels", "outer_levels"),
        ("radices", POINTER(c_int64)),
        ("twiddles", c_void_p),
        ("twists", c_void_p),
    )


class Schedule(ctypes.Structure):
    """How a call is divided between threads. `Schedule` in `core/abi.h` describes the fields."""

    _fields_ = (
        *_integers("batch", "channels", "batch_parts", "workers"),
        ("parallel_for", c_void_p),
        ("workspace", c_void_p),
        ("along_time", c_bool),
        ("staged", c_bool),
        *_integers("bundle", "hop", "lead", "trail"),
    )


def describe(tensor: torch.Tensor | None) -> bytes:
    """Packs a signal, kernel or skip vector into the core's `Tensor` struct, as a `(batch, channels, length)` view."""
    if tensor is None:
        return _ABSENT
    data, dtype, strides = tensor.data_ptr(), _DTYPE_CODES[tensor.dtype], tensor.stride()
    if len(strides) == 1:
        return _TENSOR.pack(data, dtype, 1, 0, strides[0], 0)
    return _TENSOR.pack(data, dtype, tensor.shape[-1], *(0, *strides)[-3:])


def describe_all(tensors: Iterable[torch.Tensor | None]) -> bytes:
    """Packs the operands, or their gradients, into the core's `Operands` struct."""
    return b"".join(map(describe, tensors))


def load(path: Path) -> ctypes.CDLL:
    """Loads a compiled core, and declares its functions' signatures. Calls through a `CDLL` release the GIL."""
    library = ctypes.CDLL(str(path))
    call_arguments = (POINTER(Plan), POINTER(Schedule), c_char_p)
    signatures = {
        "lanes": (c_int64, ()),
        "processor_has": (c_bool, (c_char_p,)),
        "fault_in": (c_bool, (POINTER(Schedule), c_void_p, c_int64, c_bool)),
        "live_taps": (c_int64, (c_char_p, c_int64)),
        "fill_twiddles": (None, (POINTER(Plan),)),
        "workspace_bytes": (c_int64, (*call_arguments, c_bool)),
        "forward": (c_bool, (*call_arguments, c_char_p)),
        "backward": (c_bool, (*call_arguments, c_char_p, c_char_p)),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, f"flashbutterfly_{name}")
        function.restype, function.argtypes = result, arguments
    return library
