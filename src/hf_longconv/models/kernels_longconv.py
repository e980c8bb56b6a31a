"""The forms of a kernel, which make its taps from its parameters, and the starting values of taps that are stored.

A form gives the `fresh` values of a kernel's one tensor of parameters, and turns it into the `taps`,
`(channels, taps)`, on every pass. Fresh taps have a norm of order one, whatever their number.
"""

import math
from typing import Any

import torch
from torch import Tensor

_SHORTEST_SPAN = 2
_MODES, _STATE_SPACE_MODES = 16, 32  # conjugate pairs, in the recursive form and in the starting values


def channel_spans(channels: int, taps: int, device: torch.device | None = None) -> Tensor:
    """Returns how far each channel reaches, `(channels, 1)`, in even ratios from two steps to the whole kernel."""
    shares = torch.arange(1, channels + 1, dtype=torch.float32, device=device)[:, None] / channels
    return _SHORTEST_SPAN * max(1, taps / _SHORTEST_SPAN) ** shares


class Decay:
    """Free weights under a fixed envelope, `K[c, t] = w[c, t] exp(-t / span[c])`, after Hyena-MR (Ku et al. 2025).

    Adam moves every weight by about the same amount, so a decay that is only in the starting values is soon lost.
    """

    @staticmethod
    def fresh(channels: int, taps: int) -> Tensor:
        return 0.3 * torch.randn(channels, taps, dtype=torch.float32)  # more noise would hide what is to be learned

    @staticmethod
    def taps(weights: Tensor, taps: int) -> Tensor:
        lags = torch.arange(taps, device=weights.device) / channel_spans(len(weights), taps, weights.device)
        envelope = (-lags.clamp(max=30)).exp()  # smaller numbers would soon be subnormal, which is slow
        return weights * (envelope * envelope.square().sum(1, keepdim=True).rsqrt())


class Wavelet:
    """Coefficients of a Haar basis, from the coarsest level to the finest, and then the log of each level's gain.

    The basis spans the next power of two of taps. The first level is a constant, and level `n` has `2^(n - 1)` steps.
    """

    @staticmethod
    def fresh(channels: int, taps: int) -> Tensor:
        levels = (taps - 1).bit_length() + 1
        counts = torch.tensor([1] + [2**level for level in range(levels - 1)])
        # Each level starts with the same energy. So a fine level's many coefficients are faint.
        gains = (levels * counts).log().expand(channels, -1) / -2
        return torch.cat([torch.randn(channels, 2 ** (levels - 1), dtype=torch.float32), gains], 1)

    @staticmethod
    def taps(parameters: Tensor, taps: int) -> Tensor:
        gains = parameters[:, 2 ** (taps - 1).bit_length() :].exp()
        kernel = parameters[:, :1] * gains[:, :1]
        for level in range((taps - 1).bit_length()):
            detail = parameters[:, 2**level : 2 ** (level + 1)] * gains[:, level + 1, None]
            kernel = torch.stack([kernel + detail, kernel - detail], 2).flatten(1) * 0.5**0.5
        return kernel[:, :taps]


class Recursive:
    """A sum of damped complex modes, `K[t] = Re sum_m w[m] exp(a[m] t / span)`, which is S4D (Gu et al. 2022).

    The parameters are `(channels, 4, modes)`: the log of `-Re a`, `Im a`, `Re w` and `Im w`. The modes start as
    S4D-Lin's. Each channel has its own fixed `span`, the inverse of S4D's step.
    """

    @staticmethod
    def fresh(channels: int, taps: int) -> Tensor:
        modes = torch.arange(_MODES, dtype=torch.float32).expand(channels, -1)
        weights = torch.randn(2, channels, _MODES, dtype=torch.float32)
        return torch.stack([torch.zeros_like(modes), math.pi * modes, *weights], 1)

    @staticmethod
    def taps(parameters: Tensor, taps: int) -> Tensor:
        # With t = side i + j, a mode is a function of i times a function of j. So the sum over the modes is a product
        # of two small matrices, and no tensor holds every mode at every tap.
        side, spans = math.isqrt(taps - 1) + 1, channel_spans(len(parameters), taps, parameters.device)[..., None]
        log_rates, frequencies, real, imaginary = parameters[..., None].unbind(1)

        def modes(lags: Tensor) -> tuple[Tensor, Tensor]:
            """Returns the real and imaginary parts of `exp(a t / span)` at some lags: `(channels, modes, lags)`."""
            size, angle = (-(log_rates.exp() * lags / spans).clamp(max=20)).exp(), frequencies * lags / spans
            return size * angle.cos(), size * angle.sin()

        lags = torch.arange(side, device=parameters.device)
        cosines, sines = modes(side * lags)
        coarse = torch.cat([real * cosines - imaginary * sines, -real * sines - imaginary * cosines], 1)
        return (coarse.mT @ torch.cat(modes(lags), 1)).flatten(1)[:, :taps] * (2 / (_MODES * spans[..., 0])).sqrt()


def random_kernel(channels: int, taps: int) -> Tensor:
    """Returns normal noise with a standard deviation of 0.002."""
    return 0.002 * torch.randn(channels, taps, dtype=torch.float32)


def geometric_kernel(channels: int, taps: int) -> Tensor:
    """Returns noise that decays at a different rate in each channel: `K[h, t] = x exp(-(t / N) (H / 2)^(h / H))`."""
    envelope = geometric_envelope(channels, taps)
    return 0.02 * torch.randn_like(envelope) * envelope


def geometric_envelope(channels: int, taps: int) -> Tensor:
    rates = (channels / 2) ** (torch.arange(channels, dtype=torch.float32) / channels)
    return torch.exp(-rates[:, None] * torch.arange(taps) / taps)


def local_kernel(channels: int, taps: int) -> Tensor:
    """Returns noise that is strong on the nearest few tokens, and faint beyond them.

    At a small learning rate, another kernel would take thousands of steps to reach this shape.
    """
    return local_noise(torch.arange(taps).expand(channels, taps))


def local_noise(distances: Tensor) -> Tensor:
    return torch.randn(distances.shape, dtype=torch.float32) * (0.4 * torch.exp(-distances / 2) + 0.002)


def ssm_kernel(channels: int, taps: int) -> Tensor:
    """Returns the impulse response of a fresh S4D-Lin model (Gu et al. 2022), discretised with a zero-order hold."""
    step = torch.empty(channels, 1, dtype=torch.float32).uniform_(math.log(1e-3), math.log(1e-1)).exp()
    time = step * torch.arange(taps)
    kernel = torch.zeros_like(time)
    for mode in range(_STATE_SPACE_MODES):  # one at a time, to keep memory at the kernel's size
        pole = complex(-0.5, math.pi * mode)
        weight = torch.randn(channels, 1, dtype=torch.complex64) * torch.expm1(step * pole) / pole
        kernel += weight.abs() * torch.cos(pole.imag * time + weight.angle())
    return 2 * torch.exp(-0.5 * time) * kernel


KERNEL_FORMS: dict[str, Any] = {"direct": None, "decay": Decay, "wavelet": Wavelet, "recursive": Recursive}
KERNEL_INITS = {"random": random_kernel, "geometric": geometric_kernel, "ssm": ssm_kernel, "local": local_kernel}
