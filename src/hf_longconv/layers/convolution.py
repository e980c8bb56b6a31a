"""The base class of a model's convolutions. It handles gates, padding, packing and the cache for any kernel."""

import functools
from collections.abc import Hashable
from typing import Any, Protocol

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
    kernel_form: str
    kernel_init: str
    bidirectional: bool
    butterfly_block_size: int | None
    conv_backend: str
    filter_size: int
    filter_frequency: float | int
    stored_filter_tables: bool


class Convolution(nn.Module):
    """The base of the modules that convolve each channel of a `(batch, length, channels)` signal.

    A subclass supplies the kernel, through `_regularized`, and the fresh values of its parameters.
    """

    # Not in a checkpoint's code.
    skip: nn.Parameter | None
    # Not in a checkpoint's code.
    fuses_gates = True

    def __init__(self, settings: ConvSettings, taps: int) -> None:
        super().__init__()
        self.settings, self.taps = settings, taps

    # Not in a checkpoint's code.
    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        """Returns each parameter and buffer, paired with a fresh value for it."""
        raise NotImplementedError

    # Not in a checkpoint's code.
    def _regularized(self, length: int) -> list[Tensor]:
        """Returns the kernel over the past and any over the future, with at least the taps for `length` tokens."""
        raise NotImplementedError

    def _first_taps(self, count: int) -> Tensor:
        return self._regularized(count)[0][:, :count]

    # Not in a checkpoint's code.
    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Gives the parameters fresh values, unless they are on the meta device."""
        if not next(self.parameters()).is_meta:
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
        """Returns `out_gate * conv(in_gate * u)`. `state` holds the inputs of earlier calls, and is updated."""
        # Not in a checkpoint's code.
        if layout is None and (state is None or state.is_empty()) and self.fuses_gates:
            if state is not None:
                state.start(u if in_gate is None else u * in_gate, self.taps)
            return self._fused(u, None, in_gate=in_gate, out_gate=out_gate)
        # Not in a checkpoint's code.
        if layout is not None and layout.spans is not None and state is None and self.fuses_gates:
            return self._fused(u, layout.spans, in_gate=in_gate, out_gate=out_gate)
        x, real = u if in_gate is None else u * in_gate, None if layout is None else layout.real
        y = self.whole(x, layout) if state is None else continue_convolution(self, state, x, real)
        if real is not None:  # the two paths above would leave different values there
            y = y.masked_fill(~real[..., None], 0)
        return (y if out_gate is None else y * out_gate).to(u.dtype)

    def whole(self, x: Tensor, layout: Layout | None) -> Tensor:
        """Convolves whole rows, with no gates and no cache."""
        kernels = self._regularized(x.shape[1])
        conv = functools.partial(self._convolve, kernels)
        return conv(x) if layout is None else layout.convolve(conv, x, bidirectional=len(kernels) > 1)

    @property
    def _backend(self) -> str:
        return self.settings.conv_backend

    def _convolve(self, kernels: list[Tensor], u: Tensor) -> Tensor:
        return convolve_channels(kernels, self.skip, u, self._backend)

    def _fused(self, u: Tensor, spans: Tensor | None, **gates: Tensor | None) -> Tensor:
        """Convolves whole rows, and leaves the gates and any padding at their ends to the same call of the operator."""
        kernels = self._regularized(u.shape[1])
        return convolve_channels(kernels, self.skip, u, self._backend, spans=spans, keep_layout=True, **gates)

    def _kernel_version(self) -> Hashable | None:
        """Returns a value that changes whenever the taps do, or None if nothing made from them may be kept."""
        settings = self.settings
        # Decoding steps write in place and branch on their position, which suits neither autograd nor compiling.
        if torch.is_grad_enabled() or is_recorded() or (self.training and settings.kernel_dropout):
            return None
        writes = sum(x._version for x in self._parameters.values() if x is not None and not x.is_inference())
        return writes, settings.squash, settings.smooth_width, settings.smooth_domain


def convolve_channels(kernels: list[Tensor], skip: Tensor | None, u: Tensor, backend: str, **options: Any) -> Tensor:
    """Calls the operator on `(batch, length, channels)`, with the kernel over the past and any over the future."""
    # Not in a checkpoint's code.
    options |= {name: x.mT for name, x in options.items() if name.endswith("gate") and x is not None}
    future = kernels[1] if len(kernels) > 1 else None
    return long_conv(u.mT, kernels[0], skip, k_future=future, backend=backend, **options).mT


def continue_convolution(conv: Convolution, state: ConvState, x: Tensor, real: Tensor | None) -> Tensor:
    """Returns the outputs at the new inputs `x`, and appends `x` to the inputs that `state` holds."""
    y = state.advance(x, real, Kernel(conv.taps, conv._first_taps, conv._kernel_version(), conv._backend))
    return y if conv.skip is None else torch.addcmul(y, conv.skip, x)
