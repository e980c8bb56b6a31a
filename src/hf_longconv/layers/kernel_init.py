"""Initial values for a `(channels, taps)` kernel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_STATE_SPACE_MODES = 32  # conjugate pairs: a state of size 64


def random_kernel(channels: int, taps: int) -> Tensor:
    """Returns normal noise with a standard deviation of 0.002."""
    return 0.002 * torch.randn(channels, taps, dtype=torch.float32)


def geometric_kernel(channels: int, taps: int) -> Tensor:
    """Returns noise that decays at a different rate in each channel: `K[h, t] = x exp(-(t / N) (H / 2)^(h / H))`."""
    envelope = _envelope(channels, taps)
    return 0.02 * torch.randn_like(envelope) * envelope


def _envelope(channels: int, taps: int) -> Tensor:
    rates = (channels / 2) ** (torch.arange(channels, dtype=torch.float32) / channels)
    return torch.exp(-rates[:, None] * torch.arange(taps) / taps)


def local_kernel(channels: int, taps: int) -> Tensor:
    """Returns noise that is strong on the nearest few tokens, and faint beyond them.

    At a small learning rate, another kernel would take thousands of steps to reach this shape.
    """
    return _local(torch.arange(taps).expand(channels, taps))


def _local(distances: Tensor) -> Tensor:
    return torch.randn(distances.shape, dtype=torch.float32) * (0.4 * torch.exp(-distances / 2) + 0.002)


def state_space_kernel(channels: int, taps: int) -> Tensor:
    """Returns the impulse response of a fresh S4D-Lin model (Gu et al. 2022), discretised with a zero-order hold."""
    step = torch.empty(channels, 1, dtype=torch.float32).uniform_(math.log(1e-3), math.log(1e-1)).exp()
    time = step * torch.arange(taps)
    kernel = torch.zeros_like(time)
    for mode in range(_STATE_SPACE_MODES):  # one at a time, to keep memory at the kernel's size
        pole = complex(-0.5, math.pi * mode)
        weight = torch.randn(channels, 1, dtype=torch.complex64) * torch.expm1(step * pole) / pole
        kernel += weight.abs() * torch.cos(pole.imag * time + weight.angle())
    return 2 * torch.exp(-0.5 * time) * kernel


# A checkpoint's code has only the entry of its `kernel_init`.
KERNEL_INITS: dict[str, Callable[[int, int], Tensor]] = {
    "random": random_kernel,
    "geometric": geometric_kernel,
    "ssm": state_space_kernel,
    "local": local_kernel,
}


def two_dimensional_kernel(name: str, channels: int, height: int, width: int) -> Tensor:
    """Returns a `(channels, 2 height - 1, 2 width - 1)` filter that decays on both axes as the kernel `name` does."""
    shape = channels, 2 * height - 1, 2 * width - 1
    if name == "random":
        return random_kernel(channels, shape[1] * shape[2]).view(shape)
    if name == "local":
        distances = torch.arange(1 - height, height).abs()[:, None] + torch.arange(1 - width, width).abs()
        return _local(distances.expand(shape))
    side = _envelope if name == "geometric" else state_space_kernel
    down, across = (torch.cat([side(channels, n)[:, 1:].flip(1), side(channels, n)], 1) for n in (height, width))
    product = down[:, :, None] * across[:, None, :]
    return 0.02 * torch.randn(shape, dtype=torch.float32) * product if name == "geometric" else product
