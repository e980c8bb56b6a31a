"""Tries a plan on a few random rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flashbutterfly import torch_fft
from flashbutterfly.operands import Operands, empty_gradients, empty_like, is_channels_last
from flashbutterfly.triton.passes import Passes
from flashbutterfly.triton.planner import Plan

_MOST_POINTS = 2**22


def compare_with_torch(plan: Plan, like: Operands, wanted: Sequence[bool] | None) -> None:
    """Raises unless the output, or else the `wanted` gradients, match `torch.fft` on operands shaped like these."""
    generator = torch.Generator().manual_seed(0)  # our own, which leaves the user's random state alone
    rows = max(1, _MOST_POINTS // plan.inner.size)
    # Triton compiles anew for 1 and for multiples of 16. With this many, the trial runs the call's own binaries.
    channels = min(like.u.shape[1], (like.u.shape[1] - 2) % 16 + 2, rows)
    batch = min(len(like.u), 2, rows // channels)

    def sample(model: Tensor) -> Tensor:
        shape = {1: (channels,), 2: (channels, model.shape[-1]), 3: (batch, channels, model.shape[-1])}[model.ndim]
        values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        return (values.mT.contiguous().mT if is_channels_last(model) else values).to(model)

    operands = Operands._make(None if tensor is None else sample(tensor) for tensor in like)
    typical = operands.u.numel() ** 0.5
    if wanted is None:
        actual, expected = empty_like(operands.u), empty_like(operands.u)
        Passes(plan, operands).forward(actual)
        torch_fft.forward(operands, expected)
        require_close("the output", actual, expected, plan.inner.precise, typical)
        return
    grad_y, ours, theirs = sample(like.u), empty_gradients(operands, wanted), empty_gradients(operands, wanted)
    Passes(plan, operands, busy_programs=1).backward(grad_y, ours)  # so that one program sums over the batch
    torch_fft.backward(operands, grad_y, theirs)
    for name, our_grad, their_grad in zip(Operands._fields, ours, theirs, strict=True):
        if our_grad is not None and their_grad is not None:
            require_close(f"the gradient of `{name}`", our_grad, their_grad, plan.inner.precise, typical)


def require_close(what: str, actual: Tensor, expected: Tensor, precise: bool, typical: float) -> None:
    tolerance = 1e-4 if precise else 2e-2
    error = (actual.float() - expected.float()).norm().item()
    size = expected.float().norm().item()
    # A lone sum of random terms may cancel, while its rounding error keeps the size of the terms.
    if not error <= tolerance * max(size, typical):  # NaN fails too
        raise ArithmeticError(f"{what} differs from torch's by {error:.2g}, where its norm is {size:.2g}")
