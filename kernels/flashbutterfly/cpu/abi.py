"""Declares the C++ core's C interface in ctypes. It mirrors `core/abi.h` and `core/exports.cpp`."""

import ctypes
import struct
from collections.abc import Iterable
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int64, c_void_p
from pathlib import Path

import torch

_DTYPE_CODES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
_TENSOR = struct.Struct("P5qPq")  # packing bytes takes a fifth of the time of filling a ctypes structure
_ABSENT = bytes(_TENSOR.size)


def _integers(*names: str) -> list[tuple[str, type]]:
    return [(name, c_int64) for name in names]


def _pointers(*names: str) -> list[tuple[str, type]]:
    return [(name, c_void_p) for name in names]


class Plan(ctypes.Structure):
    """A transform's size, radices and tables. `Plan` in `core/abi.h` describes the fields."""

    _fields_ = (
        *_integers("size", "levels", "outer_levels"),
        ("radices", POINTER(c_int64)),
        *_pointers("twiddles", "twists"),
    )


class Schedule(ctypes.Structure):
    """How a call is divided between threads. `Schedule` in `core/abi.h` describes the fields."""

    _fields_ = (
        *_integers("batch", "channels", "batch_parts", "workers"),
        *_pointers("parallel_for", "workspace"),
        ("along_time", c_bool),
        ("staged", c_bool),
        *_integers("bundle", "hop", "lead", "trail"),
    )


class CoreStep(ctypes.Structure):
    """One stage of a chain. `Stage` in `core/abi.h` describes the fields."""

    _fields_ = (
        *_integers("kind", "inputs", "outputs"),
        *_pointers("weight", "bias"),
        ("number", c_double),
        *_integers("seed", "span"),
        *_pointers("kept", "grad_weights", "grad_biases"),
    )


class Chain(ctypes.Structure):
    """Position-wise stages and their input. `Chain` in `core/abi.h` describes the fields."""

    _fields_ = (*_pointers("x"), *_integers("positions", "tile", "count"), ("stages", POINTER(CoreStep)))


class Features(ctypes.Structure):
    """What BatchNorm and pooling read. `Features` in `core/abi.h` describes the fields."""

    _fields_ = (*_integers("positions", "width"), *_pointers("x", "centre", "grad", "real"))


class LearnedTransform(ctypes.Structure):
    """A transform with learned blocks. `LearnedTransform` in `core/abi.h` describes the fields."""

    _fields_ = (*_integers("size", "radix", "stages", "rest"), *_pointers("blocks", "twiddles", "last"))


class Level(ctypes.Structure):
    """One level of a partitioned convolution. `Level` in `core/abi.h` describes the fields."""

    _fields_ = (("plan", Plan), *_integers("parts"), *_pointers("kernel", "spectra", "pending"))


class Partitions(ctypes.Structure):
    """A partitioned convolution. `Partitions` in `core/abi.h` describes the fields."""

    _fields_ = (*_integers("count", "head_taps", "kept"), *_pointers("head", "history"), ("levels", POINTER(Level)))


class Addresses:
    """Gives the addresses of tensors in contiguous form, and keeps any copies that it makes alive."""

    def __init__(self) -> None:
        self._held: list[torch.Tensor] = []

    def address(self, tensor: torch.Tensor | None) -> int | None:
        if tensor is None:
            return None
        self._held.append(tensor.contiguous())
        return self._held[-1].data_ptr()


def describe(tensor: torch.Tensor | None, spans: torch.Tensor | None = None) -> bytes:
    """Packs a signal, kernel or skip vector into the core's `Tensor` struct, as a `(batch, channels, length)` view."""
    if tensor is None:
        return _ABSENT
    data, dtype, strides = tensor.data_ptr(), _DTYPE_CODES[tensor.dtype], tensor.stride()
    if len(strides) == 1:
        return _TENSOR.pack(data, dtype, 1, 0, strides[0], 0, 0, 0)
    real = spans.data_ptr() if spans is not None and len(strides) == 3 else 0
    return _TENSOR.pack(data, dtype, tensor.shape[-1], *(0, *strides)[-3:], real, 0)


def describe_all(tensors: Iterable[torch.Tensor | None], spans: torch.Tensor | None) -> bytes:
    """Packs the operands, or their gradients, into the core's `Operands` struct."""
    return b"".join([describe(tensor, spans) for tensor in tensors])


def load(path: Path) -> ctypes.CDLL:
    """Loads a compiled core, and declares its functions' signatures. Calls through a `CDLL` release the GIL."""
    library = ctypes.CDLL(str(path))
    call_arguments = (POINTER(Plan), POINTER(Schedule), c_char_p)
    learned_arguments = (POINTER(LearnedTransform), POINTER(Schedule), c_char_p)
    signatures = {
        "lanes": (c_int64, ()),
        "processor_has": (c_bool, (c_char_p,)),
        "touch_pages": (c_bool, (POINTER(Schedule), c_void_p, c_int64)),
        "live_taps": (c_int64, (c_char_p, c_int64)),
        "fill_twiddles": (None, (POINTER(Plan),)),
        "workspace_bytes": (c_int64, (*call_arguments, c_bool)),
        "forward": (c_bool, (*call_arguments, c_char_p)),
        "backward": (c_bool, (*call_arguments, c_char_p, c_char_p)),
        "partition": (c_bool, (POINTER(Partitions), POINTER(Schedule), c_char_p)),
        "advance": (c_bool, (POINTER(Partitions), POINTER(Schedule), c_char_p, c_char_p, c_int64)),
        "chain_workspace_bytes": (c_int64, (POINTER(Chain), POINTER(Schedule))),
        "chain_forward": (c_bool, (POINTER(Chain), POINTER(Schedule), c_void_p, c_void_p)),
        "chain_backward": (c_bool, (POINTER(Chain), POINTER(Schedule), c_void_p, c_void_p)),
        "learned_workspace_bytes": (c_int64, learned_arguments),
        "learned_forward": (c_bool, (*learned_arguments, c_char_p)),
        "learned_backward": (c_bool, (*learned_arguments, c_char_p, c_char_p, c_void_p)),
        "pool": (c_bool, (POINTER(Features), POINTER(Schedule), c_void_p, c_void_p, c_void_p)),
        "batch_norm_sum": (c_bool, (POINTER(Features), POINTER(Schedule), c_void_p)),
        "batch_norm_combine": (c_bool, (POINTER(Features), POINTER(Schedule), c_void_p, c_void_p)),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, f"flashbutterfly_{name}")
        function.restype, function.argtypes = result, arguments
    return library
