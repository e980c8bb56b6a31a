"""The steps of a model that sum over positions, BatchNorm and pooling, with their gradients, in the C++ core.

Each takes `x`, `(batch, length, width)`, and `real`, `(batch, length)`, which is false for padding. It is also given
its twin in plain torch, which serves the inputs that the core does not take, and second derivatives.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flashbutterfly import memory
from flashbutterfly.cpu import abi, libraries, threads
from flashbutterfly.cpu.chain import can_take, is_first_derivative, plain_gradients

Twin = Callable[..., tuple[Tensor, ...]]


def fused_batch_norm(plain: Twin, x: Tensor, real: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Any:
    """Returns `x` normalised by the statistics of its real positions, their mean, and their biased variance."""
    if _fits(x, real, weight, bias) and weight.shape == bias.shape == x.shape[2:]:
        return _BatchNorm.apply(plain, x, real, weight, bias, eps)
    return plain(x, real, weight, bias, eps)


def fused_mean_and_max(plain: Twin, x: Tensor, real: Tensor) -> Any:
    """Returns the mean and the maximum of each entry's real positions, or zeros for an entry that has none."""
    return _Pool.apply(plain, x, real) if _fits(x, real) and real.any(1).all() else plain(x, real)


def _fits(x: Tensor, real: Tensor, *parameters: Tensor) -> bool:
    return can_take(x, *parameters) and real.is_cpu and real.dtype == torch.bool and real.shape == x.shape[:-1]


class _BatchNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Twin, x: Tensor, real: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Any:
        count = max(1, int(real.count_nonzero()))
        mean = _sums(x, torch.zeros_like(weight), None, real)[0] / count
        variance = _sums(x, mean, None, real)[1] / count
        ctx.plain, ctx.count, ctx.eps = plain, count, eps
        ctx.save_for_backward(x, real, weight, bias, mean, variance)
        ctx.mark_non_differentiable(mean, variance)
        return _combine(x, mean, None, None, [weight * (variance + eps).rsqrt(), bias]), mean, variance

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        x, real, weight, bias, mean, variance = ctx.saved_tensors
        if not is_first_derivative(grad_y):
            inputs = x, real, weight, bias, ctx.eps
            return None, *plain_gradients(lambda *own: ctx.plain(*own)[0], grad_y, inputs, ctx.needs_input_grad[1:])
        grad_y, inverse = grad_y.contiguous(), (variance + ctx.eps).rsqrt()
        grad_bias, along = _sums(x, mean, grad_y, None)
        scale = weight * inverse
        factors = [scale * inverse.square() * along / -ctx.count, scale * grad_bias / -ctx.count, scale]
        return None, _combine(x, mean, grad_y, real, factors), None, along * inverse, grad_bias, None


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Twin, x: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
        schedule, counts = threads.schedule_for(x.numel()), real.sum(1, keepdim=True)
        schedule.batch = len(x)
        sums, maxima, places = (x.new_empty(x.shape[::2], dtype=dtype) for dtype in (None, None, torch.int32))
        _run("pool", schedule, x, None, None, real, sums, maxima, places)
        ctx.plain = plain
        ctx.save_for_backward(x, real, counts, places)
        return sums / counts, maxima

    @staticmethod
    def backward(ctx: Any, grad_mean: Tensor, grad_max: Tensor) -> tuple[Tensor | None, ...]:
        x, real, counts, places = ctx.saved_tensors
        if not is_first_derivative(grad_mean, grad_max):
            return None, *plain_gradients(ctx.plain, (grad_mean, grad_max), (x, real), (True, False))
        grad_x = torch.mul((real / counts)[..., None], grad_mean[:, None], out=memory.empty(x, x.shape))
        return None, grad_x.scatter_add_(1, places[:, None].long(), grad_max[:, None]), None


def _sums(x: Tensor, centre: Tensor, grad: Tensor | None, real: Tensor | None) -> Tensor:
    schedule = threads.schedule_for(x.numel())
    sums = x.new_zeros(schedule.workers, 2, x.shape[2], dtype=torch.float64)
    _run("batch_norm_sum", schedule, x, centre, grad, real, sums)
    return sums.sum(0).float()


def _combine(x: Tensor, centre: Tensor, grad: Tensor | None, real: Tensor | None, factors: list[Tensor]) -> Tensor:
    result = memory.empty(x, x.shape)
    _run("batch_norm_combine", threads.schedule_for(x.numel()), x, centre, grad, real, torch.stack(factors), result)
    return result


def _run(name: str, schedule: abi.Schedule, x: Tensor, *others: Tensor | None) -> None:
    """Calls a function of the core on `x`, the other three tensors of `Features`, and then the function's own."""
    held = abi.Addresses()
    addresses = [held.address(tensor) for tensor in (x, *others)]
    features = abi.Features(x.shape[0] * x.shape[1], x.shape[2], *addresses[:4])
    threads.check(getattr(libraries.library(), f"flashbutterfly_{name}")(features, schedule, *addresses[4:]))
