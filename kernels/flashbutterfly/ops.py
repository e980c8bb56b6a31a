"""Registers the FFT backends as `torch.library` operators. Allocation, fake tensors and autograd serve them all."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import profiler

from flashbutterfly import backends
from flashbutterfly.operands import Gradients, Operands, empty_gradients, empty_like
from flashbutterfly.transforms import differentiable, is_transformed, vmap_as_groups

_OPERANDS = "Tensor u, Tensor k, Tensor? skip, Tensor? k_future, Tensor? in_gate, Tensor? out_gate"
_GRADIENTS = ", ".join(["Tensor"] * len(Operands._fields))
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_CHANNEL_AXES = (1, 0, 0, 0, 1, 1)  # for each of the operands


def compute(operands: Operands, backend_name: str) -> Tensor:
    """Allocates the output and has a backend fill it, outside autograd."""
    backend = backends.select(backend_name, operands.u)
    y = empty_like(operands.u)
    if y.numel():
        backend.forward(operands, y)
    return y


def is_plain(operands: Operands) -> bool:
    """Returns whether nothing records or transforms this call, such as autograd, a compiler or a profiler.

    Such a call can skip torch's dispatcher, which takes half the time of a small call.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed() or operands.u.is_meta:
        return False
    if (
        torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or profiler._is_profiler_enabled
    ):
        return False
    wants_gradients = torch.is_grad_enabled()
    return all(
        type(tensor) in _PLAIN_TYPES and not (tensor.is_neg() or (wants_gradients and tensor.requires_grad))
        for tensor in operands
        if tensor is not None
    )


@torch.library.custom_op("flashbutterfly::long_conv", mutates_args=(), schema=f"({_OPERANDS}, str backend) -> Tensor")
def _forward(*arguments: Any) -> Tensor:
    return compute(Operands(*arguments[:-1]), arguments[-1])


@_forward.register_fake
def _fake_long_conv(u: Tensor, *_: Any) -> Tensor:
    return empty_like(u)


@torch.library.custom_op(
    "flashbutterfly::long_conv_backward",
    mutates_args=(),
    # The result is a tuple, because autograd's own batching of gradients cannot loop over one that is a tensor list.
    schema=f"(Tensor grad_y, int wanted, {_OPERANDS}, str backend) -> ({_GRADIENTS})",
)
def _backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    """Returns a gradient for each operand, which is an empty tensor unless the operand's bit is set in `wanted`."""
    *tensors, backend_name = arguments
    operands = Operands(*tensors)
    grads = _empty_gradients(operands, wanted)
    if grad_y.numel():
        backends.select(backend_name, operands.u).backward(operands, grad_y, grads)
    return tuple(grad_y.new_empty(0) if grad is None else grad if grad_y.numel() else grad.zero_() for grad in grads)


@_backward.register_fake
def _fake_backward(grad_y: Tensor, wanted: int, *arguments: Any) -> tuple[Tensor, ...]:
    grads = _empty_gradients(Operands(*arguments[:-1]), wanted)
    return tuple(grad_y.new_empty(0) if grad is None else grad for grad in grads)


def _empty_gradients(operands: Operands, wanted: int) -> Gradients:
    return empty_gradients(operands, [bool(wanted >> bit & 1) for bit in range(len(operands))])


def _save_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Spectra are twice the size of the signal, so the backward pass computes them again.
    *tensors, ctx.backend_name = inputs
    ctx.save_for_backward(*tensors)


def _differentiate(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    wanted = ctx.needs_input_grad[:-1]
    bits = sum(want << bit for bit, want in enumerate(wanted))
    grads = long_conv_backward(grad_y, bits, *ctx.saved_tensors, ctx.backend_name)
    return *(grad if want else None for grad, want in zip(grads, wanted, strict=True)), None


def _refuse_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise RuntimeError("the FFT backends of `long_conv` have no second derivative; use backend='direct'")


long_conv = differentiable(_forward, _save_operands, _differentiate)
long_conv_backward = differentiable(_backward, lambda ctx, inputs, output: None, _refuse_second_derivative)
vmap_as_groups(_forward, [*_CHANNEL_AXES, None], [1])
vmap_as_groups(_backward, [1, None, *_CHANNEL_AXES, None], _CHANNEL_AXES)
