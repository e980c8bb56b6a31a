"""Joins the past taps, future taps and skip into one circular kernel, and splits that kernel's gradient again.

The past taps lie at the start, the future ones reversed at the end, and skip at lag 0. `wrap` is -1 for a
negacyclic transform, where whatever wraps round changes sign.
"""

from torch import Tensor

from flashbutterfly.operands import Gradients, Operands, compute_dtype, taps_in_reach


def join_taps(operands: Operands, size: int, wrap: int = 1) -> Tensor:
    """Returns the circular kernel, `(channels, size)`, without the taps that never meet the input."""
    past_taps, future_taps = taps_in_reach(operands)
    circular = operands.k.new_zeros(operands.k.shape[0], size, dtype=compute_dtype(operands.u))
    circular[:, :past_taps] = operands.k[:, :past_taps]
    if operands.k_future is not None:
        circular[:, size - future_taps :] = wrap * operands.k_future[:, :future_taps].flip(-1)
    if operands.skip is not None:
        circular[:, 0] += operands.skip
    return circular


def split_gradient(circular: Tensor, operands: Operands, grads: Gradients, wrap: int = 1) -> None:
    """Writes the gradient of the circular kernel, `(channels, size)`, into those of `k`, `k_future` and `skip`."""
    past_taps, future_taps = taps_in_reach(operands)
    if grads.k is not None:
        grads.k.zero_()[:, :past_taps] = circular[:, :past_taps]
    if grads.k_future is not None:
        grads.k_future.zero_()[:, :future_taps] = wrap * circular[:, circular.shape[-1] - future_taps :].flip(-1)
    if grads.skip is not None:
        grads.skip.copy_(circular[:, 0])
