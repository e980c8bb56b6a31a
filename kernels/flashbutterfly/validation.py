"""Checks the operator's arguments. The backends rely on these checks, and do not repeat them."""

import torch
from torch import Tensor

from flashbutterfly.operands import Operands
from flashbutterfly.transforms import has_tangent

MAX_LENGTH = 2**24

_HALF_DTYPES = (torch.bfloat16, torch.float16)
_COMPUTED_IN_FLOAT32 = (torch.float32, *_HALF_DTYPES)
_DTYPES = (*_COMPUTED_IN_FLOAT32, torch.float64)
_WEIGHTS, _OTHERS = ("k", "skip", "k_future"), Operands._fields[1:]


def validate(operands: Operands) -> None:
    """Raises `TypeError` or `ValueError`, naming the argument, for a wrong type, layout, device, shape or dtype."""
    u = operands.u
    _check_dense("u", u)
    shape, dtype, device = u.shape, u.dtype, u.device
    if len(shape) != 3 or shape[2] < 1:
        raise ValueError(f"`u` must have shape (batch, channels, length >= 1), got {tuple(shape)}")
    if shape[2] > MAX_LENGTH:
        raise ValueError(f"`u` has length {shape[2]}, above the maximum length of {MAX_LENGTH}")
    if dtype not in _DTYPES:
        _check_dtype("u", u, u)
    for name, tensor in zip(_OTHERS, operands[1:], strict=True):
        if tensor is None and name != "k":
            continue
        tensor = _check_dense(name, tensor)
        if tensor.device != device:
            raise ValueError(f"`{name}` is on device {tensor.device}, but `u` is on {device}")
        _check_shape(name, tensor.shape, shape)
        if tensor.dtype != dtype and not (tensor.dtype == torch.float32 and dtype in _HALF_DTYPES and name in _WEIGHTS):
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


def _check_dense(name: str, tensor: object) -> Tensor:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"`{name}` must be a tensor, got {type(tensor).__name__}")
    if tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"`{name}` must be a dense tensor, not a sparse or nested one")
    return tensor


def _check_shape(name: str, shape: torch.Size, of_u: torch.Size) -> None:
    if name in ("k", "k_future"):
        if len(shape) != 2 or shape[0] != of_u[1] or shape[1] < 1:
            raise ValueError(f"`{name}` must have shape (channels={of_u[1]}, taps >= 1), got {tuple(shape)}")
    elif name == "skip":
        if len(shape) != 1 or shape[0] != of_u[1]:
            raise ValueError(f"`skip` must have shape (channels={of_u[1]},), got {tuple(shape)}")
    elif shape != of_u:
        raise ValueError(f"`{name}` must have the shape of `u`, {tuple(of_u)}, got {tuple(shape)}")


def _check_dtype(name: str, tensor: Tensor, u: Tensor) -> None:
    allowed: tuple[torch.dtype, ...]
    if name == "u":
        allowed = _DTYPES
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
