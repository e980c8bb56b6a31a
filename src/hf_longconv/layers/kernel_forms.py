"""The ways to make a kernel's taps from its parameters, besides storing each tap.

A kernel's parameters are one tensor. A form gives its `shape` and its `fresh` values, and turns it into the `taps`,
`(channels, taps)`, on every pass. Fresh taps have a norm of order one, whatever their number. `fitted` and
`rescaled` carry trained taps over to another length.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_SHORTEST_SPAN = 2
_MODES = 16  # conjugate pairs: a state of size 32


def _spans(channels: int, taps: int, device: torch.device | None = None) -> Tensor:
    """Returns how far each channel reaches, `(channels, 1)`, in even ratios from two steps to the whole kernel."""
    shares = torch.arange(1, channels + 1, dtype=torch.float32, device=device)[:, None] / channels
    return _SHORTEST_SPAN * max(1, taps / _SHORTEST_SPAN) ** shares


class Decay:
    """Free weights under a fixed envelope, `K[c, t] = w[c, t] exp(-t / span[c])`, after Hyena-MR (Ku et al. 2025).

    Adam moves every weight by about the same amount, so a decay that is only in the starting values is soon lost.
    """

    @staticmethod
    def shape(channels: int, taps: int) -> tuple[int, ...]:
        return channels, taps

    @staticmethod
    def fresh(channels: int, taps: int) -> Tensor:
        return 0.3 * torch.randn(channels, taps, dtype=torch.float32)  # more noise would hide what is to be learned

    @staticmethod
    def taps(weights: Tensor, taps: int) -> Tensor:
        lags = torch.arange(taps, device=weights.device) / _spans(len(weights), taps, weights.device)
        envelope = (-lags.clamp(max=30)).exp()  # smaller numbers would soon be subnormal, which is slow
        return weights * (envelope * envelope.square().sum(1, keepdim=True).rsqrt())

    @staticmethod
    def fitted(kernel: Tensor, exact: int) -> Tensor:
        """Returns weights that give the first `exact` taps of `kernel`, and the others where the envelope allows."""
        weights = kernel / Decay.taps(torch.ones_like(kernel), kernel.shape[1])
        return torch.cat([weights[:, :exact], weights[:, exact:].clamp(-1, 1)], 1)


class Wavelet:
    """Coefficients of a Haar basis, from the coarsest level to the finest, and then the log of each level's gain.

    The basis spans the next power of two of taps. The first level is a constant, and level `n` has `2^(n - 1)` steps.
    """

    @staticmethod
    def shape(channels: int, taps: int) -> tuple[int, ...]:
        return channels, 2 ** (taps - 1).bit_length() + (taps - 1).bit_length() + 1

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

    @staticmethod
    def fitted(kernel: Tensor, exact: int) -> Tensor:
        """Returns parameters that give all of `kernel`, with a fresh one's gains."""
        size = 2 ** (kernel.shape[1] - 1).bit_length()
        coarse, levels = functional.pad(kernel, (0, size - kernel.shape[1])), list[Tensor]()
        while coarse.shape[1] > 1:
            even, odd = coarse[:, ::2] * 0.5**0.5, coarse[:, 1::2] * 0.5**0.5
            coarse, levels = even + odd, [even - odd, *levels]
        gains = Wavelet.fresh(*kernel.shape)[:, size:].to(kernel)
        return torch.cat([*(x / gains[:, n, None].exp() for n, x in enumerate([coarse, *levels])), gains], 1)


class Recursive:
    """A sum of damped complex modes, `K[t] = Re sum_m w[m] exp(a[m] t / span)`, which is S4D (Gu et al. 2022).

    The parameters are `(channels, 4, modes)`: the log of `-Re a`, `Im a`, `Re w` and `Im w`. The modes start as
    S4D-Lin's. Each channel has its own fixed `span`, the inverse of S4D's step.
    """

    @staticmethod
    def shape(channels: int, taps: int) -> tuple[int, ...]:
        return channels, 4, _MODES

    @staticmethod
    def fresh(channels: int, taps: int) -> Tensor:
        modes = torch.arange(_MODES, dtype=torch.float32).expand(channels, -1)
        weights = torch.randn(2, channels, _MODES, dtype=torch.float32)
        return torch.stack([torch.zeros_like(modes), math.pi * modes, *weights], 1)

    @staticmethod
    def taps(parameters: Tensor, taps: int) -> Tensor:
        # With t = side i + j, a mode is a function of i times a function of j. So the sum over the modes is a product
        # of two small matrices, and no tensor holds every mode at every tap.
        side, spans = math.isqrt(taps - 1) + 1, _spans(len(parameters), taps, parameters.device)[..., None]
        log_rates, frequencies, real, imaginary = parameters[..., None].unbind(1)

        def modes(lags: Tensor) -> tuple[Tensor, Tensor]:
            """Returns the real and imaginary parts of `exp(a t / span)` at some lags: `(channels, modes, lags)`."""
            size, angle = (-(log_rates.exp() * lags / spans).clamp(max=20)).exp(), frequencies * lags / spans
            return size * angle.cos(), size * angle.sin()

        lags = torch.arange(side, device=parameters.device)
        cosines, sines = modes(side * lags)
        coarse = torch.cat([real * cosines - imaginary * sines, -real * sines - imaginary * cosines], 1)
        return (coarse.mT @ torch.cat(modes(lags), 1)).flatten(1)[:, :taps] * (2 / (_MODES * spans[..., 0])).sqrt()

    @staticmethod
    def rescaled(parameters: Tensor, taps: int, new_taps: int) -> Tensor:
        """Returns the parameters of the same modes for a kernel of `new_taps`, whose spans differ."""
        ratio = (_spans(len(parameters), new_taps) / _spans(len(parameters), taps)).to(parameters)
        log_rates, frequencies, *weights = parameters.unbind(1)
        return torch.stack([log_rates + ratio.log(), frequencies * ratio, *(x * ratio.sqrt() for x in weights)], 1)


# A checkpoint's code has only the entry of its `kernel_form`.
KERNEL_FORMS: dict[str, Any] = {"direct": None, "decay": Decay, "wavelet": Wavelet, "recursive": Recursive}
