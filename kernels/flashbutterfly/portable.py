"""The operators in plain torch, which autograd differentiates by itself. A checkpoint's own code runs on these."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

BACKENDS = ("auto", "torch", "direct")


def long_conv(
    u: Tensor, k: Tensor, skip: Tensor | None = None, k_future: Tensor | None = None, backend: str = "auto"
) -> Tensor:
    """`y[t] = sum_j k[j] u[t - j] + sum_j k_future[j] u[t + 1 + j] + skip u[t]`, on `(batch, channels, length)`."""
    if backend not in BACKENDS:
        raise ValueError(f"the backend {backend!r} needs the hf-longconv package; this code has only {BACKENDS}")
    x, length = u.to(torch.promote_types(u.dtype, torch.float32)), u.shape[-1]
    future = k[:, :0] if k_future is None else k_future[:, :length]
    taps, ahead = torch.cat([future.flip(1), k[:, :length]], 1).to(x.dtype), future.shape[1]
    if backend == "direct":
        padded = functional.pad(x, (taps.shape[1] - 1 - ahead, ahead))
        y = functional.conv1d(padded, taps.flip(1)[:, None], groups=taps.shape[0])
    else:
        size = 2 ** math.ceil(math.log2(length + taps.shape[1]))
        y = torch.fft.irfft(torch.fft.rfft(x, size) * torch.fft.rfft(taps, size), size)[..., ahead : ahead + length]
    return (y if skip is None else y + skip[:, None] * x).to(u.dtype)


def block_product(blocks: Tensor, x: Tensor, *, backend: str = "auto") -> Tensor:
    """The product with one block-diagonal factor."""
    return torch.einsum("gopij,bgijc->bgopc", blocks, x).contiguous()


def is_transformed() -> bool:
    """Torch has no public way to tell whether this runs inside `vmap`, so take the path that is safe there."""
    return True


def fused_batch_norm(plain: Any, *arguments: Any) -> Any:
    """Stands in for the package's fused BatchNorm, by running its plain twin."""
    return plain(*arguments)
