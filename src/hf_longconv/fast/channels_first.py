"""Lays out the signals around a mixer's convolutions in the way that the operator is fastest on.

The Triton kernels copy any signal whose time steps are not adjacent. A matrix product can write `W xᵀ` as cheaply as
`x Wᵀ`, and read either. So on a GPU, a mixer's signals lie in memory as `(features, batch, length)` up to its last
linear layer. Their shape stays `(batch, length, features)`.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.symbolic_shapes import has_static_value, statically_known_true
from torch.nn import functional

from flashbutterfly.backends import resolve
from flashbutterfly.operands import is_channels_first
from flashbutterfly.triton import planner
from flashbutterfly.triton.tiles import RUN
from hf_longconv.fast.chain import chain
from hf_longconv.fast.switch import may_run
from hf_longconv.models.convolution_longconv import Convolution
from hf_longconv.models.inputs_longconv import autocast_dtype
from hf_longconv.models.mixers_longconv import SequenceDropout

_BIAS_COLUMNS = 8  # keeps the rows of a half-precision matrix aligned
_copies_channels_last = torch.compiler.assume_constant_result(planner.copies_channels_last)


def project_in(x: Tensor, layout: Any, conv: Convolution, *linears: Any) -> list[Tensor]:
    """Returns each of the `linears` applied to `x`, laid out to suit `conv`."""
    if not (_wants_channels_first(x, layout, conv) and all(map(_is_bare_linear, linears))):
        return [chain(x, linear) for linear in linears]
    rows = x.flatten(0, 1).to(autocast_dtype(x))
    # The bias is one more column of the weights. `addmm` would add one in this layout by a pass over each result.
    rows = torch.cat([rows, rows.new_ones(len(rows), _BIAS_COLUMNS)], 1)
    weights = [torch.cat([y.weight, functional.pad(y.bias[:, None], (0, _BIAS_COLUMNS - 1))], 1) for y in linears]
    return [(weight @ rows.T).view(len(weight), *x.shape[:2]).permute(1, 2, 0) for weight in weights]


def hand_over(x: Tensor, layout: Any, conv: Any) -> Tensor:
    """Returns `x` as a linear layer would give it to `conv`: in autocast's dtype, and laid out to suit `conv`.

    One copy does both. It is made only where the kernels would otherwise copy the signal, and then its result too.
    """
    dtype, length = autocast_dtype(x), x.shape[1]
    may_gain = _wants_channels_first(x, layout, conv) and conv.butterfly is None and has_static_value(length)
    if may_gain and _copies_channels_last(length, conv.taps, conv.config.bidirectional, dtype):
        return _ChannelsFirst.apply(x, dtype).permute(1, 2, 0)
    return x.to(dtype)


class _ChannelsFirst(torch.autograd.Function):
    """Copies `(batch, length, features)` to `(features, batch, length)`. The gradient comes back in one copy too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, dtype: torch.dtype) -> Tensor:
        ctx.dtype = x.dtype
        return x.permute(2, 0, 1).to(dtype, memory_format=torch.contiguous_format, copy=True)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad.permute(1, 2, 0).to(ctx.dtype, memory_format=torch.contiguous_format, copy=True), None


def cat(parts: list[Tensor], axis: int) -> Tensor:
    """Returns `torch.cat(parts, axis)`, in the parts' own layout."""
    if not _lies_channels_first(parts[0]):
        return torch.cat(parts, axis)
    return torch.cat([part.permute(2, 0, 1) for part in parts], (axis + 1) % 3).permute(1, 2, 0)


def chunk(x: Tensor, parts: int, axis: int) -> tuple[Tensor, ...]:
    """Returns `x.chunk(parts, axis)`. The parts' gradients are joined again in `x`'s own layout."""
    if not _lies_channels_first(x):
        return x.chunk(parts, axis)
    return tuple(part.permute(1, 2, 0) for part in x.permute(2, 0, 1).chunk(parts, (axis + 1) % 3))


def drop(dropout: Any, x: Tensor) -> Tensor:
    """Applies a `SequenceDropout`. On a GPU, torch's gives a contiguous gradient, so it gets `x` in memory's order."""
    is_stock = type(dropout) is SequenceDropout and may_run(dropout, even_compiled=True)
    if not (is_stock and not dropout.tied and _lies_channels_first(x)):
        return dropout(x)
    return functional.dropout(x.permute(2, 0, 1), dropout.p, dropout.training).permute(1, 2, 0)


def project_out(linear: nn.Module, x: Tensor) -> Tensor:
    """Applies `linear` to the result of the convolutions."""
    if not (_lies_channels_first(x) and _is_bare_linear(linear)):
        return chain(x, linear)
    y = linear(x.flatten(0, 1))  # on a matrix, the bias is fused into the product
    return y.view(*x.shape[:2], y.shape[1])


def _wants_channels_first(x: Tensor, layout: Any, conv: Convolution) -> bool:
    if resolve(conv.config.conv_backend, x) != "triton":
        return False
    # The kernels would copy rows that are not whole runs anyway, and other padding is gathered first.
    return statically_known_true(x.shape[1] % RUN == 0) and (layout.is_whole or layout.spans is not None)


def _lies_channels_first(x: Tensor) -> bool:
    """Returns whether `(batch, length, features)` lies in memory as `(features, batch, length)`."""
    return x.stride(1) == 1 < x.stride(2) and (x.shape[0] == 1 or is_channels_first(x.mT))


def _is_bare_linear(linear: Any) -> bool:
    """Returns whether `linear` has no hook, no adapter and no quantised or sharded weight."""
    is_stock = type(linear) is nn.Linear and may_run(linear, even_compiled=True)
    return is_stock and all(type(tensor) in (Tensor, nn.Parameter) for tensor in (linear.weight, linear.bias))
