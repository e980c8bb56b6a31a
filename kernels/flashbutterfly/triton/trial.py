"""Tries a plan on a few random rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flashbutterfly import torch_fft
from flashbutterfly.operands import Operands, empty_gradients, empty_like, is_channels_last
from flashbutterfly.triton.passes import Passes
from flashbutterfly.triton.planner import Plan

_MOST_POINTS = 2**19
_MOST_CHANNELS = 16  # Triton specialises on multiples of 16, so most calls then reuse the trial's compiled kernels


def compare_with_torch(plan: Plan, like: Operands, wanted: Sequence[bool] | None) -> None:
    """Raises unless the output, or else the `wanted` gradients, match `torch.fft` on operands shaped like these."""
    generator = torch.Generator().manual_seed(0)  # our own, which leaves the user's random state alone
    rows = max(1, _MOST_POINTS // plan.inner.size)
    channels = min(like.u.shape[1], _MOST_CHANNELS, rows)
    batch = min(len(like.u), 2, rows // channels)

    def sample(model: Tensor) -> Tensor:
        shape = {1: (channels,), 2: (channels, model.shape[-1]), 3: (batch, channels, model.shape[-1])}[model.ndim]
        values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        return (values.mT.contiguous().mT if is_channels_last(model) else values).to(model)

    operands = Operands._make(None if tensor is None else sample(tensor) for tensor in like)
    if wanted is None:
        actual, expected = empty_like(operands.u), empty_like(operands.u)
        Passes(plan, operands).forward(actual)
        torch_fft.forward(operands, expected)
        _require_close("the output", actual, expected, plan)
        return
    grad_y, ours, theirs = sample(like.u), empty_gradients(operands, wanted), empty_gradients(operands, wanted)
    Passes(plan, operands).backward(grad_y, ours)
    torch_fft.backward(operands, grad_y, theirs)
    for name, our_grad, their_grad in zip(Operands._fields, ours, theirs, strict=True):
        if our_grad is not None and their_grad is not None:
            _require_close(f"the gradient of `{name}`", our_grad, their_grad, plan)


def _require_close(what: str, actual: Tensor, expected: Tensor, plan: Plan) -> None:
    tolerance = 1e-4 if plan.inner.precise else 2e-2
    error = (actual.float() - expected.float()).norm().item()
    if not error <= tolerance * (size := expected.float().norm().item()):  # NaN fails too
        raise ArithmeticError(f"{what} differs from torch.fft's by {error:.2g}, where its norm is {size:.2g}")
