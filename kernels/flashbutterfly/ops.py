"""Registers the FFT backends as `torch.library` operators. Allocation, fake tensors and autograd serve them all."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import profiler

from flashbutterfly import backends, cpu
from flashbutterfly.operands import Gradients, Operands, empty_gradients, empty_like
from flashbutterfly.transforms import differentiable, is_eager, vmap_as_groups

_OPERANDS = "Tensor u, Tensor k, Tensor? skip, Tensor? k_future, Tensor? in_gate, Tensor? out_gate"
_ARGUMENTS = f"{_OPERANDS}, str backend, Tensor? spans=None"  # only the `cpu` backend is given spans
_GRADIENTS = ", ".join(["Tensor"] * len(Operands._fields))
_CHANNEL_AXES = (1, 0, 0, 0, 1, 1)  # for each of the operands


def compute(operands: Operands, backend_name: str, spans: Tensor | None = None) -> Tensor:
    """Allocates the output and has a backend fill it, outside autograd."""
    backend = backends.select(backend_name, operands.u)
    y = empty_like(operands.u)
    if y.numel() and spans is None:
        backend.forward(operands, y)
    elif y.numel():
        cpu.forward(operands, y, spans)
    return y


def is_plain(operands: Operands) -> bool:
    """Returns whether nothing records or transforms this call, such as autograd, a compiler or a profiler.

    Such a call can skip torch's dispatcher, which takes half the time of a small call.
    """
    wants_gradients = torch.is_grad_enabled() and any(
        tensor is not None and tensor.requires_grad for tensor in operands
    )
    return is_eager(*operands) and not (wants_gradients or profiler._is_profiler_enabled)


@torch.library.custom_op("flashbutterfly::long_conv", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def _forward(*arguments: Any) -> Tensor:
    return compute(*_parsed(arguments))


@_forward.register_fake
def _fake_long_conv(u: Tensor, *_: Any) -> Tensor:
    return empty_like(u)


@torch.library.custom_op(
    "flashbutterfly::long_conv_backward",
    mutates_args=(),
    # The result is a tuple, because autograd's own batching of gradients cannot loop over one that is a tensor list.
    schema=f"(Tensor grad_y, int wanted, {_ARGUMENTS}) -> ({_GRADIENTS})",
)
def _backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    """Returns a gradient for each operand, which is an empty tensor unless the operand's bit is set in `wanted`."""
    operands, backend_name, spans = _parsed(arguments)
    grads = _empty_gradients(operands, wanted)
    if grad_y.numel() and spans is None:
        backends.select(backend_name, operands.u).backward(operands, grad_y, grads)
    elif grad_y.numel():
        cpu.backward(operands, grad_y, grads, spans)
    return tuple(grad_y.new_empty(0) if grad is None else grad if grad_y.numel() else grad.zero_() for grad in grads)


@_backward.register_fake
def _fake_backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    grads = _empty_gradients(_parsed(arguments)[0], wanted)
    return tuple(grad_y.new_empty(0) if grad is None else grad for grad in grads)


def _parsed(arguments: Sequence[Any]) -> tuple[Operands, str, Tensor | None]:
    """Splits an operator's arguments into the operands, the backend's name and the spans, which may be left out."""
    backend_name, spans, *_ = *arguments[len(Operands._fields) :], None
    return Operands(*arguments[: len(Operands._fields)]), backend_name, spans


def _empty_gradients(operands: Operands, wanted: int) -> Gradients:
    return empty_gradients(operands, [bool(wanted >> bit & 1) for bit in range(len(operands))])


def _save_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Spectra are twice the size of the signal, so the backward pass computes them again.
    operands, ctx.backend_name, spans = _parsed(inputs)
    ctx.save_for_backward(*operands, spans)


def _differentiate(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    *operands, spans = ctx.saved_tensors
    wanted = ctx.needs_input_grad
    bits = sum(want << bit for bit, want in enumerate(wanted))
    grads = long_conv_backward(grad_y, bits, *operands, ctx.backend_name, spans)
    return tuple(grads[index] if want else None for index, want in enumerate(wanted))


def _refuse_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise RuntimeError("the FFT backends of `long_conv` have no second derivative; use backend='direct'")


long_conv = differentiable(_forward, _save_operands, _differentiate)
long_conv_backward = differentiable(_backward, lambda ctx, inputs, output: None, _refuse_second_derivative)
vmap_as_groups(_forward, [*_CHANNEL_AXES, None, None], [1])
vmap_as_groups(_backward, [1, None, *_CHANNEL_AXES, None, None], _CHANNEL_AXES)
