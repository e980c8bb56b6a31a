"""What every convolution of a model does, whatever its kernel comes from: gates, padding, packing and the cache."""

import functools
from collections.abc import Hashable
from typing import Protocol

import torch
from torch import Tensor, nn

from flashbutterfly import long_conv
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.regularization import Regularization
from hf_longconv.layers.streaming import ConvState, Kernel


class ConvSettings(Regularization, Protocol):
    """The fields of a model's config that a convolution reads. It keeps the object, and so follows any change."""

    kernel_length: int
    kernel_init: str
    bidirectional: bool
    butterfly_block_size: int | None
    conv_backend: str


class Convolution(nn.Module):
    """One convolution for each channel of a `(batch, length, channels)` signal."""

    skip: nn.Parameter | None
    fuses_gates = True

    def __init__(self, settings: ConvSettings, taps: int) -> None:
        super().__init__()
        self.settings, self.taps = settings, taps

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        """Each parameter and buffer, with a fresh value for it."""
        raise NotImplementedError

    def _regularized(self, length: int) -> list[Tensor]:
        """The kernel of the past and any of the future, with at least the taps that reach so many tokens."""
        raise NotImplementedError

    def _first_taps(self, count: int) -> Tensor:
        return self._regularized(count)[0][:, :count]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for tensor, value in self.initial_values():
            tensor.copy_(value)

    def forward(
        self,
        u: Tensor,
        layout: Layout | None = None,
        state: ConvState | None = None,
        *,
        in_gate: Tensor | None = None,
        out_gate: Tensor | None = None,
    ) -> Tensor:
        """`state` remembers the inputs of earlier calls, and is updated."""
        if layout is None and (state is None or state.is_empty()) and self.fuses_gates:
            if state is not None:
                state.start(u if in_gate is None else u * in_gate, self.taps)
            return self._fused(u, in_gate, out_gate)
        x = u if in_gate is None else u * in_gate
        if state is not None:
            kernel = Kernel(self.taps, self._first_taps, self._kernel_version(), self._backend)
            y = state.advance(x, None if layout is None else layout.real, kernel)
            y = y if self.skip is None else torch.addcmul(y, self.skip, x)
        else:
            kernels = self._regularized(u.shape[1])
            conv = functools.partial(self._convolve, kernels)
            y = conv(x) if layout is None else layout.convolve(conv, x, bidirectional=len(kernels) > 1)
        if layout is not None and layout.real is not None:  # the two paths above would leave different values there
            y = y.masked_fill(~layout.real[..., None], 0)
        return (y if out_gate is None else y * out_gate).to(u.dtype)

    @property
    def _backend(self) -> str:
        return self.settings.conv_backend

    def _fused(self, u: Tensor, in_gate: Tensor | None, out_gate: Tensor | None) -> Tensor:
        return self._operator(self._regularized(u.shape[1]), self.skip, u, in_gate, out_gate)

    def _convolve(self, kernels: list[Tensor], u: Tensor) -> Tensor:
        return self._operator(kernels, self.skip, u, None, None)

    def _operator(
        self, kernels: list[Tensor], skip: Tensor | None, u: Tensor, in_gate: Tensor | None, out_gate: Tensor | None
    ) -> Tensor:
        past, *future = kernels
        return long_conv(
            u.mT,
            past,
            skip,
            k_future=future[0] if future else None,
            in_gate=None if in_gate is None else in_gate.mT,
            out_gate=None if out_gate is None else out_gate.mT,
            backend=self._backend,
        ).mT

    def _kernel_version(self) -> Hashable | None:
        settings = self.settings
        # Steps write in place and branch on their position, which suits neither autograd nor a compiled graph.
        if torch.is_grad_enabled() or is_recorded() or (self.training and settings.kernel_dropout):
            return None
        writes = sum(own._version for own in self._parameters.values() if own is not None and not own.is_inference())
        return writes, settings.squash, settings.smooth_width, settings.smooth_domain
