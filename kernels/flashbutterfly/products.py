"""The operator as real matrix products, for ONNX, which has no fast FFT. This is the paper's Butterfly decomposition.

The transform is that of `cpu/core/transform.h`: a tree of polynomial remainders, which needs no permutation. Each level
is one batched product, whose matrices hold its twiddles. The signal goes through in chunks as long as the kernel, whose
results overlap and add. So no table depends on the signal's length, and one graph serves any.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly.operands import Operands, compute_dtype

_MOST_BITS = 4  # of a level's radix


def by_products(operands: Operands) -> Tensor:
    """Computes `long_conv` with nothing but matrix products, reshapes and element-wise operations."""
    u, k, skip, k_future, in_gate, out_gate = operands
    dtype, (batch, channels, length) = compute_dtype(u), u.shape
    x = (u if in_gate is None else u * in_gate).to(dtype).mT
    ahead = 0 if k_future is None else k_future.shape[1]  # the future taps come first, and the outputs as much later
    taps = (k if k_future is None else torch.cat([k_future.flip(1), k], 1)).to(dtype).T
    size = 2 ** max(1, (len(taps) - 1).bit_length())
    levels = _levels(size, x)
    kernel = _spectrum(functional.pad(taps, (0, 0, 0, size - len(taps)))[None], levels) / size

    chunks = (length + ahead + size - 1) // size
    padded = functional.pad(x, (0, 0, 0, chunks * size - length))
    signal = _spectrum(padded.reshape(-1, size, channels), levels)
    times_i = torch.cat([-kernel[:, :, 1:], kernel[:, :, :1]], 2)
    z = signal[:, :, :1] * kernel + signal[:, :, 1:] * times_i
    for matrices in reversed(levels):
        blocks, rows, _ = matrices.shape
        z = matrices.mT @ z.reshape(-1, blocks, rows, 2 * size * channels // (blocks * rows))
    # A chunk's real parts are its own outputs, and its imaginary parts belong to the next chunk.
    z = z.reshape(batch, chunks, 2, size, channels)
    y = z[:, :, 0] + functional.pad(z[:, :, 1], (0, 0, 0, 0, 1, -1))
    y = y.reshape(batch, chunks * size, channels).narrow(1, ahead, length)
    y = (y if skip is None else y + skip * x).mT
    return (y if out_gate is None else y * out_gate).to(u.dtype)


def _spectrum(x: Tensor, levels: list[Tensor]) -> Tensor:
    """Transforms real `(rows, size, channels)`, followed by as many zeros, into `(rows, size, 2, channels)`."""
    _, size, channels = x.shape
    for number, matrices in enumerate(levels):
        blocks, rows, _ = matrices.shape
        matrices = matrices if number else matrices[..., : rows // 2]  # at first there are no imaginary parts
        x = matrices @ x.reshape(-1, blocks, matrices.shape[2], 2 * size * channels // (blocks * rows))
    return x.reshape(-1, size, 2, channels)


def _levels(size: int, like: Tensor) -> list[Tensor]:
    """Returns each level's real matrices, `(blocks, (remainder, part), (part, time))`."""
    bits, turn = size.bit_length() - 1, 4 * size  # angles are whole numbers, in units of 2π / turn, to keep them exact
    count, angles, levels = math.ceil(bits / _MOST_BITS), torch.full((1,), size, device=like.device), []
    for level in range(count):
        radix = 2 ** ((bits + level) // count)
        steps = torch.arange(radix, device=like.device)
        angles = (angles.reshape(-1, 1) + turn * steps) // radix
        phases = (angles[..., None] * steps % turn).to(like.dtype) * (2 * math.pi / turn)
        cosines, sines = phases.cos(), phases.sin()
        levels.append(torch.cat([cosines, -sines, sines, cosines], 2).reshape(-1, 2 * radix, 2 * radix))
    return levels
