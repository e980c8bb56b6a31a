"""The convolution of a model with a `state_size`: a few stored taps, and then damped modes that never end.

Such a kernel is a state-space model, so it can run as a recurrence. Only those models' checkpoints carry this file.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .convolution_longconv import Convolution, ImplicitConv, LongConv

FIRST_TAPS = 8
# A frequency is stored as the angle turned in so many steps. A step of Adam then moves far taps no more than near ones.
FREQUENCY_UNIT = 256
_FINE_LAGS = 128
_NEEDED = {"bidirectional": False, "butterfly_block_size": None, "squash": 0, "smooth_width": 0, "kernel_dropout": 0}


class ModalConv(Convolution):
    """A convolution whose kernel is `kernel`, followed by `Re sum_m w[m] exp(a[m] t)` for t = 0, 1, 2 and so on.

    `modes` is `(channels, 4, state_size / 2)`: the log of `-Re a`, `Im a`, `Re w` and `Im w`. So every mode decays.
    """

    skip: nn.Parameter

    def __init__(self, channels: int, config: Any) -> None:
        super().__init__(config, config.kernel_length)
        self.kernel = nn.Parameter(torch.empty(channels, FIRST_TAPS))
        self.modes = nn.Parameter(torch.empty(channels, 4, config.state_size // 2))
        self.skip = nn.Parameter(torch.empty(channels))
        self.reset_parameters()

    def exponents_and_weights(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns `Re a`, `Im a`, `Re w` and `Im w`, in float64: a slow mode would magnify float32's rounding."""
        log_rates, frequencies, real, imaginary = self.modes.double().unbind(1)
        return -log_rates.exp(), frequencies / FREQUENCY_UNIT, real, imaginary

    def regularized(self, length: int) -> list[Tensor]:
        # As in the recursive form, the sum over the modes is a product of two matrices, of coarse and of fine lags.
        rates, frequencies, real, imaginary = (x[..., None] for x in self.exponents_and_weights())

        def powers(lags: Tensor) -> tuple[Tensor, Tensor]:
            size = (rates * lags).clamp(min=-60).exp()  # smaller numbers would soon be subnormal, which is slow
            return size * (frequencies * lags).cos(), size * (frequencies * lags).sin()

        cosines, sines = powers(torch.arange(length // _FINE_LAGS + 2, device=real.device) * _FINE_LAGS)
        coarse = torch.cat([real * cosines - imaginary * sines, -real * sines - imaginary * cosines], 1)
        tail = (coarse.mT @ torch.cat(powers(torch.arange(_FINE_LAGS, device=real.device)), 1)).flatten(1)
        return [torch.cat([self.kernel, tail.to(self.kernel.dtype)], 1)]

    def kernels(self) -> list[Tensor]:
        """Returns the kernel's first `kernel_length` taps."""
        return [self.regularized(self.taps)[0][:, : self.taps]]

    def reach(self) -> int:
        """Returns the number of steps in which the slowest mode falls to a ten-millionth."""
        return FIRST_TAPS + math.ceil(16 / self.modes[:, 0].min().exp().item())

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        log_rates, frequencies = torch.rand(2, *self.modes[:, 0].shape)
        weights = 0.02 * torch.randn(2, *log_rates.shape)
        modes = torch.stack([-math.log(self.taps) * log_rates, math.pi * FREQUENCY_UNIT * frequencies**4, *weights], 1)
        first_taps = 0.02 * torch.randn(self.kernel.shape)
        return [(self.kernel, first_taps), (self.modes, modes), (self.skip, torch.randn(self.skip.shape))]


def use_modes(body: Any) -> None:
    """Puts a `ModalConv` in the place of each long convolution of a model's body."""
    config = body.config
    config.require("state_size", config.state_size >= 2 and config.state_size % 2 == 0, "even, and at least 2")
    for name, value in _NEEDED.items():
        config.require(name, getattr(config, name) == value, f"{value!r} with a `state_size`")
    for name, conv in list(body.named_modules()):
        if isinstance(conv, LongConv | ImplicitConv):
            body.set_submodule(name, ModalConv(len(conv.skip), config))
    body._keep_in_fp32_modules_strict = ["modes"]
