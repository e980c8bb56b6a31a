"""Registers the FFT backends as `torch.library` operators. Allocation, fake tensors and autograd serve them all."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import profiler

from flashbutterfly import backends, cpu
from flashbutterfly.operands import Gradients, Operands, empty_gradients, empty_like
from flashbutterfly.transforms import NAMESPACE, differentiable, is_eager, vmap_as_groups

_OPERANDS = "Tensor u, Tensor k, Tensor? skip, Tensor? k_future, Tensor? in_gate, Tensor? out_gate"
# Only the `cpu` backend is given spans.
_ARGUMENTS = f"{_OPERANDS}, str backend, Tensor? spans=None, bool keep_layout=False"
_COUNT = len(Operands._fields)
_GRADIENTS = ", ".join(["Tensor"] * _COUNT)
_CHANNEL_AXES = (1, 0, 0, 0, 1, 1)  # for each of the operands


def convolve(operands: Operands, backend_name: str, spans: Tensor | None, keep_layout: bool) -> Tensor:
    """Runs the operator, with its gradient. It goes through torch's dispatcher only if something watches that."""
    if not _is_unwatched(*operands):
        return long_conv(*operands, backend_name, spans, keep_layout)
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in operands):
        return _Eager.apply(*operands, backend_name, spans, keep_layout)
    return _compute(operands, backend_name, spans, keep_layout)


def _is_unwatched(*tensors: Tensor | None) -> bool:
    """Returns whether no compiler, transform or profiler sees this call. The dispatcher takes half of a small one."""
    return is_eager(*tensors) and not profiler._is_profiler_enabled


def _compute(operands: Operands, backend_name: str, spans: Tensor | None, keep_layout: bool) -> Tensor:
    """Allocates the output and has a backend fill it, outside autograd."""
    backend = backends.select(backend_name, operands.u)
    y = empty_like(operands.u, keep_layout)
    if y.numel() and spans is None:
        backend.forward(operands, y)
    elif y.numel():
        cpu.forward(operands, y, spans)
    return y


def _compute_gradients(
    grad_y: Tensor,
    wanted: Sequence[bool],
    operands: Operands,
    backend_name: str,
    spans: Tensor | None,
    keep_layout: bool,
) -> Gradients:
    """Allocates the wanted gradients and has a backend fill them."""
    grads = empty_gradients(operands, wanted, keep_layout)
    if not grad_y.numel():
        return Gradients._make(None if grad is None else grad.zero_() for grad in grads)
    if spans is None:
        backends.select(backend_name, operands.u).backward(operands, grad_y, grads)
    else:
        cpu.backward(operands, grad_y, grads, spans)
    return grads


@torch.library.custom_op(f"{NAMESPACE}::long_conv", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def _forward(*arguments: Any) -> Tensor:
    return _compute(*_parsed(arguments))


@_forward.register_fake
def _fake_long_conv(*arguments: Any) -> Tensor:
    operands, *_, keep_layout = _parsed(arguments)
    return empty_like(operands.u, keep_layout)


@torch.library.custom_op(
    f"{NAMESPACE}::long_conv_backward",
    mutates_args=(),
    # The result is a tuple, because autograd's own batching of gradients cannot loop over one that is a tensor list.
    schema=f"(Tensor grad_y, int wanted, {_ARGUMENTS}) -> ({_GRADIENTS})",
)
def _backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    """Returns a gradient for each operand, which is an empty tensor unless the operand's bit is set in `wanted`."""
    grads = _compute_gradients(grad_y, _bits_of(wanted), *_parsed(arguments))
    return tuple(grad_y.new_empty(0) if grad is None else grad for grad in grads)


@_backward.register_fake
def _fake_backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    operands, *_, keep_layout = _parsed(arguments)
    grads = empty_gradients(operands, _bits_of(wanted), keep_layout)
    return tuple(grad_y.new_empty(0) if grad is None else grad for grad in grads)


def _parsed(arguments: Sequence[Any]) -> tuple[Operands, str, Tensor | None, bool]:
    """Splits an operator's arguments into the operands and the rest, of which the last two may be left out."""
    backend_name, spans, keep_layout, *_ = *arguments[_COUNT:], None, None
    return Operands._make(arguments[:_COUNT]), backend_name, spans, bool(keep_layout)


def _bits_of(wanted: int) -> list[bool]:
    return [bool(wanted >> bit & 1) for bit in range(_COUNT)]


def _save_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Spectra are twice the size of the signal, so the backward pass computes them again.
    operands, ctx.backend_name, spans, ctx.keep_layout = _parsed(inputs)
    ctx.save_for_backward(*operands, spans)


def _differentiate(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    *operands, spans = ctx.saved_tensors
    wanted, options = ctx.needs_input_grad, (ctx.backend_name, spans, ctx.keep_layout)
    grads: Sequence[Tensor | None]
    if _is_unwatched(grad_y, *operands) and not torch.is_grad_enabled():
        grads = _compute_gradients(grad_y, wanted[:_COUNT], Operands._make(operands), *options)
    else:
        grads = long_conv_backward(grad_y, sum(want << bit for bit, want in enumerate(wanted)), *operands, *options)
    return tuple([grads[index] if want else None for index, want in enumerate(wanted)])


class _Eager(torch.autograd.Function):
    """The operator for autograd alone."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        y = _compute(*_parsed(inputs))
        _save_operands(ctx, inputs, y)
        return y

    backward = staticmethod(_differentiate)


def _refuse_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise RuntimeError("the FFT backends of `long_conv` have no second derivative; use backend='direct'")


long_conv = differentiable(_forward, _save_operands, _differentiate)
long_conv_backward = differentiable(_backward, lambda ctx, inputs, output: None, _refuse_second_derivative)
vmap_as_groups(_forward, [*_CHANNEL_AXES, None, None, None], [1])
vmap_as_groups(_backward, [1, None, *_CHANNEL_AXES, None, None, None], _CHANNEL_AXES)
