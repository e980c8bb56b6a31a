"""Algorithm 1 of the paper: a learned kernel, regularised on every pass, and a skip term."""

import contextlib
import warnings

import torch
from torch import Tensor, nn

from flashbutterfly.learned import learned_conv
from hf_longconv.layers.convolution import Convolution, ConvSettings
from hf_longconv.layers.kernel_forms import KERNEL_FORMS
from hf_longconv.layers.kernel_init import KERNEL_INITS
from hf_longconv.layers.regularization import regularize

# The share of non-zero taps below which a fresh kernel warns. The paper's sparsest recipe starts with 4.6%.
_FEWEST_ALIVE = 0.01


class LongConv(Convolution):
    """A long convolution whose kernel's taps are parameters, or are made from them by the config's `kernel_form`."""

    # Not in a checkpoint's code.
    skip: nn.Parameter

    def __init__(self, channels: int, settings: ConvSettings) -> None:
        super().__init__(settings, settings.kernel_length)
        past, *future = (nn.Parameter(torch.empty(shape)) for shape in self._kernel_shapes(channels))
        self.kernel, self.future_kernel = past, future[0] if future else None
        self.skip = nn.Parameter(torch.empty(channels))
        self.butterfly = None
        if settings.butterfly_block_size:  # offsets from the DFT's matrix, as real and imaginary parts
            radix = settings.butterfly_block_size
            self.butterfly = nn.Parameter(torch.empty(channels, radix, radix, 2))
        # Not in a checkpoint's code.
        self.fuses_gates = self.butterfly is None
        # Not in a checkpoint's code.
        self.reset_parameters()

    def stored(self) -> list[nn.Parameter]:
        """Returns the parameters of the kernel over the past, and of any over the future."""
        return [kernel for kernel in (self.kernel, self.future_kernel) if kernel is not None]

    def taps_of(self, stored: Tensor) -> Tensor:
        """Makes one kernel's taps from its parameters."""
        if self.settings.kernel_form == "direct":
            return stored
        with torch.autocast(stored.device.type, enabled=False) if not stored.is_meta else contextlib.nullcontext():
            precise = stored.to(torch.promote_types(stored.dtype, torch.float32))
            return KERNEL_FORMS[self.settings.kernel_form].taps(precise, self.taps).to(stored.dtype)

    def kernels(self) -> list[Tensor]:
        """Returns the kernel over the past and any over the future, before regularisation."""
        return [self.taps_of(stored) for stored in self.stored()]

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        values: list[tuple[Tensor, Tensor]] = [(kernel, self._fresh_kernel(kernel.shape)) for kernel in self.stored()]
        # Not in a checkpoint's code.
        self._warn_if_dead(self.taps_of(values[0][1]))
        if self.settings.butterfly_block_size and self.butterfly is not None:
            values.append((self.butterfly, torch.zeros(self.butterfly.shape)))
        # A random skip would drown a local kernel's taps.
        skip = torch.zeros if self.settings.kernel_init == "local" else torch.randn
        return [*values, (self.skip, skip(self.skip.shape))]

    # Not in a checkpoint's code.
    def extra_repr(self) -> str:
        return f"channels={len(self.skip)}, taps={self.taps}, bidirectional={self.future_kernel is not None}"

    def _kernel_shapes(self, channels: int) -> list[tuple[int, ...]]:
        shape: tuple[int, ...] = channels, self.taps
        if self.settings.kernel_form != "direct":
            shape = KERNEL_FORMS[self.settings.kernel_form].shape(*shape)
        return [shape] * (2 if self.settings.bidirectional else 1)

    def _fresh_kernel(self, shape: torch.Size) -> Tensor:
        if self.settings.kernel_form != "direct":
            return KERNEL_FORMS[self.settings.kernel_form].fresh(shape[0], self.taps)
        return KERNEL_INITS[self.settings.kernel_init](*shape)

    def _regularized(self, length: int = 0) -> list[Tensor]:
        return [regularize(kernel, self.settings, self.training) for kernel in self.kernels()]

    def _first_taps(self, count: int) -> Tensor:
        settings = self.settings
        drops = self.training and settings.kernel_dropout  # dropout draws the same numbers only on the same shape
        needs_all = drops or (settings.smooth_width and settings.smooth_domain != "time")
        kernel = self.taps_of(self.kernel)
        needed = kernel if needs_all else kernel[:, : count + settings.smooth_width]
        return regularize(needed, settings, self.training)[:, :count]

    def _convolve(self, kernels: list[Tensor], u: Tensor) -> Tensor:
        if not self.settings.butterfly_block_size or self.butterfly is None:
            return super()._convolve(kernels, u)
        return learned_conv(u.mT, kernels[0], self.skip, self.butterfly, *kernels[1:], backend=self._backend).mT

    def _warn_if_dead(self, kernel: Tensor) -> None:
        if not kernel.is_meta and regularize(kernel, self.settings).count_nonzero() < _FEWEST_ALIVE * kernel.numel():
            warnings.warn(
                f"`squash`={self.settings.squash} leaves under {_FEWEST_ALIVE:.0%} of the taps of a "
                f"{self.settings.kernel_init!r} kernel alive. A dead tap gets no gradient, so the convolutions will "
                "hardly learn. Lower `squash` or `smooth_width`, or choose another `kernel_init`.",
                stacklevel=1,
            )
