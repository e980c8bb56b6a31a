"""The paper's regularisation of a kernel: dropout, Smooth, Squash."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from hf_longconv.layers.chain import drop_taps

SMOOTH_DOMAINS = ("time", "frequency")


class Regularization(Protocol):
    """The fields of a model's config that say how its kernels are regularised."""

    kernel_dropout: float
    smooth_width: int
    smooth_domain: str
    squash: float


def regularize(kernel: Tensor, settings: Regularization, training: bool = False) -> Tensor:
    """Applies dropout if `training`, then Smooth, then Squash."""
    kernel = drop_taps(kernel, settings.kernel_dropout) if training else kernel
    if settings.smooth_width:
        smooth = smooth_in_time if settings.smooth_domain == "time" else smooth_in_frequency
        width = settings.smooth_width
        kernel = smooth(kernel, width) if kernel.ndim == 2 else _smooth_both_axes(smooth, kernel, width)
    return functional.softshrink(kernel, settings.squash) if settings.squash else kernel


def smooth_in_time(kernel: Tensor, width: int) -> Tensor:
    """Replaces each tap by the mean of it and `width` neighbours on either side, with zeros past the ends."""
    return functional.avg_pool1d(functional.pad(kernel, (width, width)), 2 * width + 1, stride=1)


def smooth_in_frequency(kernel: Tensor, width: int) -> Tensor:
    """Applies the moving average of `smooth_in_time` to the bins of the kernel's real FFT."""
    spectrum = torch.fft.rfft(kernel.to(torch.promote_types(kernel.dtype, torch.float32)))  # there is no bfloat16 FFT
    smoothed = torch.complex(smooth_in_time(spectrum.real, width), smooth_in_time(spectrum.imag, width))
    return torch.fft.irfft(smoothed, kernel.shape[-1]).to(kernel.dtype)


def _smooth_both_axes(smooth: Callable[[Tensor, int], Tensor], kernel: Tensor, width: int) -> Tensor:
    # Averaging a spectrum favours the first taps, so a filter's centre must come first.
    shifts = [size // 2 if smooth is smooth_in_frequency else 0 for size in kernel.shape[1:]]
    kernel = kernel.roll([-shift for shift in shifts], [1, 2])
    return smooth(smooth(kernel, width).mT, width).mT.roll(shifts, [1, 2])
