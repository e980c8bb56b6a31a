"""The FFT backends as `torch.library` operators: allocation, fake tensors and autograd, written once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flashbutterfly import backends
from flashbutterfly.operands import Operands, empty_gradients, empty_like

_OPERANDS = "Tensor u, Tensor k, Tensor? skip, Tensor? k_future, Tensor? in_gate, Tensor? out_gate"


@torch.library.custom_op("flashbutterfly::long_conv", mutates_args=(), schema=f"({_OPERANDS}, str backend) -> Tensor")
def long_conv(*arguments: Any) -> Tensor:
    *tensors, backend_name = arguments
    operands = Operands(*tensors)
    backend = backends.select(backend_name, operands.u)
    y = empty_like(operands.u)
    if y.numel():
        backend.forward(operands, y)
    return y


@long_conv.register_fake
def _fake_long_conv(u: Tensor, *_: Any) -> Tensor:
    return empty_like(u)


@torch.library.custom_op(
    "flashbutterfly::long_conv_backward",
    mutates_args=(),
    schema=f"(Tensor grad_y, bool[] wanted, {_OPERANDS}, str backend) -> Tensor[]",
)
def long_conv_backward(grad_y: Tensor, wanted: Sequence[bool], *arguments: Any) -> list[Tensor]:
    """The gradients of the operands marked in `wanted`, in order."""
    *tensors, backend_name = arguments
    operands = Operands(*tensors)
    grads = empty_gradients(operands, wanted)
    results = [grad for grad in grads if grad is not None]
    if not grad_y.numel():
        return [grad.zero_() for grad in results]
    backends.select(backend_name, operands.u).backward(operands, grad_y, grads)
    return results


@long_conv_backward.register_fake
def _fake_long_conv_backward(grad_y: Tensor, wanted: Sequence[bool], *arguments: Any) -> list[Tensor]:
    return [grad for grad in empty_gradients(Operands(*arguments[:-1]), wanted) if grad is not None]


def _save_operands(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Spectra are twice the size of the signal, so the backward pass computes them again.
    *tensors, ctx.backend_name = inputs
    ctx.save_for_backward(*tensors)


def _differentiate(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    wanted = ctx.needs_input_grad[:-1]
    grads = iter(long_conv_backward(grad_y, wanted, *ctx.saved_tensors, ctx.backend_name))
    return *(next(grads) if want else None for want in wanted), None


def _refuse_second_derivative(ctx: Any, grads: list[Tensor]) -> None:
    raise RuntimeError("the FFT backends of `long_conv` have no second derivative; use backend='direct'")


long_conv.register_autograd(_differentiate, setup_context=_save_operands)
long_conv_backward.register_autograd(_refuse_second_derivative)
