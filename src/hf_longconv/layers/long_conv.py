"""Algorithm 1 of the paper: a learned kernel, regularised on every pass, and a skip term."""

import warnings

import torch
from torch import Tensor, nn

from flashbutterfly import long_conv
from hf_longconv.layers.kernel_init import KERNEL_INITS
from hf_longconv.layers.regularization import Regularization

# The paper's sparsest recipe starts with 4.6% of its taps alive.
_FEWEST_LIVE_TAPS = 0.01


class LongConv(nn.Module):
    """One long convolution for each channel of a `(batch, length, channels)` signal."""

    def __init__(
        self, channels: int, taps: int, *, init: str, regularization: Regularization, bidirectional: bool = False
    ) -> None:
        super().__init__()
        self.init = init
        self.regularization = regularization
        self.kernel = nn.Parameter(torch.empty(channels, taps))
        self.future_kernel = nn.Parameter(torch.empty(channels, taps)) if bidirectional else None
        self.skip = nn.Parameter(torch.empty(channels))
        if not self.kernel.is_meta:
            self.reset_parameters()

    def kernels(self) -> list[nn.Parameter]:
        return [kernel for kernel in (self.kernel, self.future_kernel) if kernel is not None]

    def initial_values(self) -> list[tuple[nn.Parameter, Tensor]]:
        """Each parameter, with a fresh value for it."""
        values = [(kernel, KERNEL_INITS[self.init](*kernel.shape)) for kernel in self.kernels()]
        self._warn_if_dead(values[0][1])
        return [*values, (self.skip, torch.randn(self.skip.shape))]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for parameter, value in self.initial_values():
            parameter.copy_(value)

    def forward(
        self, u: Tensor, *, in_gate: Tensor | None = None, out_gate: Tensor | None = None, backend: str = "auto"
    ) -> Tensor:
        return long_conv(
            u.mT,
            self.regularization(self.kernel, self.training),
            self.skip,
            k_future=None if self.future_kernel is None else self.regularization(self.future_kernel, self.training),
            in_gate=None if in_gate is None else in_gate.mT,
            out_gate=None if out_gate is None else out_gate.mT,
            backend=backend,
        ).mT

    def extra_repr(self) -> str:
        channels, taps = self.kernel.shape
        return f"channels={channels}, taps={taps}, bidirectional={self.future_kernel is not None}"

    def _warn_if_dead(self, kernel: Tensor) -> None:
        if not kernel.is_meta and self.regularization(kernel).count_nonzero() < _FEWEST_LIVE_TAPS * kernel.numel():
            warnings.warn(
                f"`squash`={self.regularization.squash} leaves under {_FEWEST_LIVE_TAPS:.0%} of the taps of a "
                f"{self.init!r} kernel alive. A dead tap gets no gradient, so the convolutions will hardly learn. "
                "Lower `squash` or `smooth_width`, or choose another `kernel_init`.",
                stacklevel=1,
            )
