"""Writes out the two state-space models of an H3 layer as kernels."""

import torch
from torch import Tensor
from torch.nn import functional


def shift_kernel(b: Tensor, c: Tensor, taps: int) -> Tensor:
    """Returns the shift model's kernel, `k[j] = sum_n B[n] C[n + j]`. `b` and `c` are `(channels, state)`."""
    state = b.shape[1]
    windows = functional.pad(c.double(), (0, state - 1)).unfold(1, state, 1)
    return functional.pad((windows * b[:, None]).sum(2), (0, taps - state)).float()


def diagonal_kernel(b: Tensor, c: Tensor, log_dt: Tensor, inv_a_real: Tensor, a_imag: Tensor, taps: int) -> Tensor:
    """Returns the diagonal model's impulse response under the bilinear transform.

    `b` and `c` are complex numbers stored as pairs, `(channels, modes, 2)`.
    """
    step = log_dt.double().exp()[:, None]
    half = step * torch.complex(-inv_a_real.double().exp(), a_imag.double()) / 2
    b, c = (torch.view_as_complex(pairs.double().contiguous()) for pairs in (b, c))
    weights, ratios = b * c * step / (1 - half), (1 + half) / (1 - half)
    # ratio^t = ratio^(t - t % side) ratio^(t % side), which makes the sum over modes a matrix product.
    side = int(taps**0.5) + 1
    powers = torch.arange(side)
    coarse, fine = ratios[:, None, :] ** (side * powers[:, None]), ratios[:, :, None] ** powers
    return 2 * ((weights[:, None, :] * coarse) @ fine).real.flatten(1)[:, :taps].float()
