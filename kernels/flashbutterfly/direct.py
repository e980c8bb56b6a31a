"""The `direct` backend: the operator's definition in plain, differentiable, exportable torch."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly.operands import Operands, compute_dtype, is_channels_first, is_channels_last
from flashbutterfly.transforms import is_exporting
from flashbutterfly.validation import is_autocasting

# `conv1d` may unfold its input once for every tap, and its sums lose accuracy as they grow.
_TAPS_AT_A_TIME = 256
FEW_TAPS = 4  # up to so many, sums of shifted views are faster than `conv1d`


class Twiddles(NamedTuple):
    """Complex factors for the entries of `out[g] = a[g] @ b[g]`. Those of `a` and `b` are conjugated.

    Each has the shape of its matrix, whose low row digit is then the real or the imaginary part.
    """

    a: Tensor | None = None
    b: Tensor | None = None
    out: Tensor | None = None


NO_TWIDDLES = Twiddles()


def grouped_product(a: Tensor, b: Tensor, twiddles: Twiddles = NO_TWIDDLES) -> Tensor:
    """Computes `a[g] @ b[g]` for the Butterfly product. It is the fallback, and the Triton kernel's reference."""

    def turned(matrices: Tensor, factors: Tensor | None, sign: int) -> Tensor:
        if factors is None:
            return matrices
        (re, im), cosines, sines = matrices.unbind(2), factors[:, :, 0], sign * factors[:, :, 1]
        return torch.stack([re * cosines - im * sines, re * sines + im * cosines], 2)

    product = torch.einsum("gmnkl,gklpq->gmnpq", turned(a, twiddles.a, -1), turned(b, twiddles.b, -1))
    return turned(product, twiddles.out, 1)


def by_definition(operands: Operands, keep_layout: bool = False) -> Tensor:
    """Computes `long_conv` as sums over the taps, with no FFT."""
    u, k, skip, k_future, in_gate, out_gate = operands
    dtype = compute_dtype(u)
    with torch.autocast(u.device.type, enabled=False) if is_autocasting(u) else contextlib.nullcontext():
        x = u.to(dtype) if in_gate is None else u.to(dtype) * in_gate
        y = _causal(x, k.to(dtype))
        if k_future is not None:
            y = y + _causal(functional.pad(x, (0, 1))[..., 1:].flip(-1), k_future.to(dtype)).flip(-1)
        if skip is not None:
            y = y + skip[:, None] * x
        if out_gate is not None:
            y = y * out_gate
    if is_channels_last(u):
        return y.to(u.dtype).transpose(1, 2).contiguous().transpose(1, 2)
    if keep_layout and is_channels_first(u):
        return y.to(u.dtype).transpose(0, 1).contiguous().transpose(0, 1)
    return y.to(u.dtype).contiguous()


def _causal(x: Tensor, k: Tensor) -> Tensor:
    """Returns `y[t] = sum_j k[j] x[t - j]`, for `x` of shape `(batch, channels, length)`."""
    _, channels, length = x.shape
    if channels == 0:  # `conv1d` refuses zero groups
        return x * k[:, :1]
    if k.shape[-1] <= FEW_TAPS:
        return _by_shifts(x.mT, k.T.contiguous()).mT
    if not (is_exporting() or torch.jit.is_tracing()):  # such a graph may meet longer inputs
        k = k[:, :length]
    taps = k.shape[-1]
    padded = functional.pad(x, (taps - 1, 0))
    weight = k.flip(-1)[:, None]
    if isinstance(taps, torch.SymInt):  # a loop would fix their number in the exported graph
        return functional.conv1d(padded, weight, groups=channels)
    y = torch.zeros_like(x)
    for start in range(0, taps, _TAPS_AT_A_TIME):
        piece = weight[..., start : start + _TAPS_AT_A_TIME]
        y = y + functional.conv1d(padded.narrow(-1, start, length + piece.shape[-1] - 1), piece, groups=channels)
    return y


def _by_shifts(x: Tensor, taps: Tensor) -> Tensor:
    """Sums shifted views of `x`, `(batch, length, channels)` as in the models, weighted by `(taps, channels)`."""
    count, length = taps.shape[0], x.shape[1]
    padded = functional.pad(x, (0, 0, count - 1, 0))
    y = x * taps[0]
    for lag in range(1, count):
        y = torch.addcmul(y, padded.narrow(1, count - 1 - lag, length), taps[lag])
    return y
