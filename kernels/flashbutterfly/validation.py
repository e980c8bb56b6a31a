"""Checks the operator's arguments. The backends rely on these checks, and do not repeat them."""

import torch
from torch import Tensor

from flashbutterfly.operands import Operands
from flashbutterfly.transforms import has_tangent

MAX_LENGTH = 2**24

_HALF_DTYPES = (torch.bfloat16, torch.float16)
_COMPUTED_IN_FLOAT32 = (torch.float32, *_HALF_DTYPES)
_WEIGHTS = ("k", "skip", "k_future")


def validate(operands: Operands) -> None:
    """Raises `TypeError` or `ValueError`, naming the argument, for a wrong type, layout, device, shape or dtype."""
    u = operands.u
    for name, tensor in zip(Operands._fields, operands, strict=True):
        if tensor is None and name not in ("u", "k"):
            continue
        if not isinstance(tensor, Tensor):
            raise TypeError(f"`{name}` must be a tensor, got {type(tensor).__name__}")
        if tensor.layout != torch.strided or tensor.is_nested:
            raise TypeError(f"`{name}` must be a dense tensor, not a sparse or nested one")
        if tensor.device != u.device:
            raise ValueError(f"`{name}` is on device {tensor.device}, but `u` is on {u.device}")
        _check_shape(name, tensor, u)
        _check_dtype(name, tensor, u)


def validate_spans(spans: Tensor, u: Tensor) -> None:
    """Raises `TypeError` or `ValueError` unless `spans` holds two whole numbers for each batch entry of `u`."""
    if not isinstance(spans, Tensor) or spans.dtype not in (torch.int32, torch.int64):
        raise TypeError(f"`spans` must be a tensor of int32 or int64, got {getattr(spans, 'dtype', type(spans))}")
    if spans.shape != (u.shape[0], 2):
        raise ValueError(f"`spans` must have shape (batch={u.shape[0]}, 2), got {tuple(spans.shape)}")
    if spans.device != u.device:
        raise ValueError(f"`spans` is on device {spans.device}, but `u` is on {u.device}")


def refuse_tangents(name: str, *tensors: Tensor | None) -> None:
    """Raises if a tensor has a forward-mode tangent, which a custom operator would silently drop."""
    if has_tangent(*tensors):
        raise RuntimeError(f"this backend of `{name}` has no forward-mode derivative; use backend='direct'")


def is_autocasting(u: Tensor) -> bool:
    """Returns whether autocast is enabled for `u`'s type of device."""
    return not u.is_meta and torch.is_autocast_enabled(u.device.type)


def _check_shape(name: str, tensor: Tensor, u: Tensor) -> None:
    if name == "u":
        if u.ndim != 3 or u.shape[2] < 1:
            raise ValueError(f"`u` must have shape (batch, channels, length >= 1), got {tuple(u.shape)}")
        if u.shape[2] > MAX_LENGTH:
            raise ValueError(f"`u` has length {u.shape[2]}, above the maximum length of {MAX_LENGTH}")
    elif name in ("k", "k_future"):
        if tensor.ndim != 2 or tensor.shape[0] != u.shape[1] or tensor.shape[1] < 1:
            raise ValueError(f"`{name}` must have shape (channels={u.shape[1]}, taps >= 1), got {tuple(tensor.shape)}")
    elif name == "skip":
        if tensor.shape != (u.shape[1],):
            raise ValueError(f"`skip` must have shape (channels={u.shape[1]},), got {tuple(tensor.shape)}")
    elif tensor.shape != u.shape:
        raise ValueError(f"`{name}` must have the shape of `u`, {tuple(u.shape)}, got {tuple(tensor.shape)}")


def _check_dtype(name: str, tensor: Tensor, u: Tensor) -> None:
    allowed: tuple[torch.dtype, ...]
    if name == "u":
        allowed = (*_COMPUTED_IN_FLOAT32, torch.float64)
    elif u.dtype != torch.float64 and is_autocasting(u):
        allowed = _COMPUTED_IN_FLOAT32
    elif u.dtype in _HALF_DTYPES and name in _WEIGHTS:
        allowed = (u.dtype, torch.float32)
    else:
        allowed = (u.dtype,)
    if tensor.dtype not in allowed:
        reason = "" if name == "u" else f" when `u` is {u.dtype}"
        choices = " or ".join([str(dtype) for dtype in allowed])
        raise TypeError(f"`{name}` must have dtype {choices}{reason}, got {tensor.dtype}")
