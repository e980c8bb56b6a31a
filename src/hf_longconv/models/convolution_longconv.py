"""The long convolution of Fu et al. 2023: a learned kernel, regularised on every pass, and a skip term.

Signals are `(batch, length, channels)`, and each channel has its own kernel. A kernel's weights are its *taps*.
"""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.functional import dropout

from .inputs_longconv import WHOLE_ROWS, BatchLayout, BlockCache
from .kernels_longconv import KERNEL_FORMS, KERNEL_INITS
from .operators_longconv import learned_conv, long_conv

SHORT_TAPS, POSITION_FEATURES, FILTER_LAYERS = 3, 5, 3
FILTER_TABLES = ("features", "times", "rates")


def regularize(kernel: Tensor, config: Any, training: bool = False) -> Tensor:
    """Applies the paper's Algorithm 1 to a kernel: dropout if `training`, then Smooth, then Squash."""
    kernel = dropout(kernel, config.kernel_dropout) if training else kernel
    kernel = smooth(kernel, config.smooth_width, config.smooth_domain) if config.smooth_width else kernel
    return functional.softshrink(kernel, config.squash) if config.squash else kernel


def smooth(kernel: Tensor, width: int, domain: str) -> Tensor:
    """Averages each tap, or each bin of the spectrum, with `width` neighbours on either side. Zeros pad the ends."""

    def average(x: Tensor) -> Tensor:
        return functional.avg_pool1d(functional.pad(x, (width, width)), 2 * width + 1, stride=1)

    def along_last_axis(x: Tensor) -> Tensor:
        if domain == "time":
            return average(x)
        spectrum = torch.fft.rfft(x.to(torch.promote_types(x.dtype, torch.float32)))  # there is no bfloat16 FFT
        return torch.fft.irfft(torch.complex(average(spectrum.real), average(spectrum.imag)), x.shape[-1]).to(x.dtype)

    if kernel.ndim == 2:
        return along_last_axis(kernel)
    # An image's filter has two axes. Averaging a spectrum favours the first taps, so its centre must come first.
    shifts = [0 if domain == "time" else size // 2 for size in kernel.shape[1:]]
    kernel = kernel.roll([-shift for shift in shifts], [1, 2])
    return along_last_axis(along_last_axis(kernel).mT).mT.roll(shifts, [1, 2])


class Convolution(nn.Module):
    """The base of the convolutions, which handles gates, padding, packed documents and the cache for any kernel."""

    skip: nn.Parameter | None

    def __init__(self, config: Any, taps: int) -> None:
        super().__init__()
        self.config, self.taps = config, taps

    def forward(
        self,
        u: Tensor,
        layout: BatchLayout = WHOLE_ROWS,
        cache: BlockCache | None = None,
        *,
        in_gate: Tensor | None = None,
        out_gate: Tensor | None = None,
    ) -> Tensor:
        """Returns `out_gate * conv(in_gate * u)`. `cache` holds the inputs of earlier calls, and is updated."""
        if layout.is_whole and cache is None:
            return self.convolve(self.regularized(u.shape[1]), u, in_gate, out_gate)
        x = u if in_gate is None else u * in_gate
        y = self.convolve_apart(x, layout) if cache is None else self.convolve_next(x, layout.real, cache)
        y = y if layout.real is None else y.masked_fill(~layout.real[..., None], 0)
        return (y if out_gate is None else y * out_gate).to(u.dtype)

    def convolve(self, kernels: list[Tensor], u: Tensor, in_gate: Any, out_gate: Any, **options: Any) -> Tensor:
        """Calls the operator, with the kernel over the past and any over the future. `options` go to it too."""
        options |= {name: x.mT for name, x in (("in_gate", in_gate), ("out_gate", out_gate)) if x is not None}
        future = kernels[1] if len(kernels) > 1 else None
        return long_conv(u.mT, kernels[0], self.skip, k_future=future, backend=self.backend(), **options).mT

    def convolve_apart(self, x: Tensor, layout: BatchLayout) -> Tensor:
        """Convolves each document as if it were alone in its row, with no padding."""
        kernels = self.regularized(x.shape[1])
        return layout.convolve(lambda rows: self.convolve(kernels, rows, None, None), x, bidirectional=len(kernels) > 1)

    def convolve_next(self, x: Tensor, real: Tensor | None, cache: BlockCache) -> Tensor:
        """Appends `x` to the cache as keys, and its mask as values, and convolves the whole history again."""
        mask = torch.ones_like(x[..., :1]) if real is None else real[..., None].to(x.dtype)
        inputs, mask = (part[:, 0] for part in cache.update(x[:, None], mask[:, None]))  # as one head of attention
        return self.convolve_apart(inputs, BatchLayout(mask[..., 0].bool()))[:, -x.shape[1] :]

    def backend(self) -> str:
        """Returns the name of the operator's backend."""
        return self.config.conv_backend

    def regularized(self, length: int) -> list[Tensor]:
        """Returns the kernel over the past and any over the future, with at least the taps for `length` tokens."""
        raise NotImplementedError

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        """Returns each parameter and buffer, paired with a fresh value for it."""
        raise NotImplementedError

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for tensor, value in () if next(self.parameters()).is_meta else self.initial_values():
            tensor.copy_(value)

    def extra_repr(self) -> str:
        return f"taps={self.taps}" + ("" if self.skip is None else f", channels={len(self.skip)}")


class LongConv(Convolution):
    """A long convolution whose kernel's taps are parameters, or are made from them by the config's `kernel_form`."""

    skip: nn.Parameter

    def __init__(self, channels: int, config: Any) -> None:
        super().__init__(config, config.kernel_length)
        past, *future = (nn.Parameter(torch.empty(shape)) for shape in self._kernel_shapes(channels))
        self.kernel, self.future_kernel = past, future[0] if future else None
        self.skip = nn.Parameter(torch.empty(channels))
        radix = config.butterfly_block_size  # the parameters are offsets from the DFT's matrix, real and imaginary
        self.butterfly = nn.Parameter(torch.empty(channels, radix, radix, 2)) if radix else None
        self.reset_parameters()

    def regularized(self, length: int = 0) -> list[Tensor]:
        return [regularize(kernel, self.config, self.training) for kernel in self.kernels()]

    def kernels(self) -> list[Tensor]:
        """Returns the kernel over the past and any over the future, before regularisation."""
        return [self.taps_of(stored) for stored in self.stored()]

    def stored(self) -> list[nn.Parameter]:
        """Returns the parameters of those kernels."""
        return [kernel for kernel in (self.kernel, self.future_kernel) if kernel is not None]

    def taps_of(self, stored: Tensor) -> Tensor:
        """Makes one kernel's taps from its parameters."""
        if not (form := KERNEL_FORMS[self.config.kernel_form]):
            return stored
        with torch.autocast(stored.device.type, enabled=False) if not stored.is_meta else contextlib.nullcontext():
            return form.taps(stored.to(torch.promote_types(stored.dtype, torch.float32)), self.taps).to(stored.dtype)

    def convolve(self, kernels: list[Tensor], u: Tensor, in_gate: Any, out_gate: Any, **options: Any) -> Tensor:
        if self.butterfly is None:
            return super().convolve(kernels, u, in_gate, out_gate, **options)
        x = u if in_gate is None else u * in_gate
        y = learned_conv(x.mT, kernels[0], self.skip, self.butterfly, *kernels[1:], backend=self.backend()).mT
        return (y if out_gate is None else y * out_gate).to(u.dtype)

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        values: list[tuple[Tensor, Tensor]] = [(kernel, self._fresh_kernel(kernel.shape)) for kernel in self.stored()]
        if self.butterfly is not None:
            values.append((self.butterfly, torch.zeros(self.butterfly.shape)))
        skip = torch.zeros if self.config.kernel_init == "local" else torch.randn  # noise would drown local taps
        return [*values, (self.skip, skip(self.skip.shape))]

    def _kernel_shapes(self, channels: int) -> list[tuple[int, ...]]:
        form = KERNEL_FORMS[self.config.kernel_form]
        sizes = form.fresh(0, self.taps).shape[1:] if form else (self.taps,)  # no channels, so no random draws
        return [(channels, *sizes)] * (1 + self.config.bidirectional)

    def _fresh_kernel(self, shape: torch.Size) -> Tensor:
        form = KERNEL_FORMS[self.config.kernel_form]
        return (form.fresh if form else KERNEL_INITS[self.config.kernel_init])(shape[0], self.taps)


class ShortConv(Convolution):
    """Hyena's causal convolution of three taps, with a bias. Its weight lies as a `Conv1d`'s does, with lag 0 last."""

    def __init__(self, channels: int, config: Any) -> None:
        super().__init__(config, SHORT_TAPS)
        self.weight = nn.Parameter(torch.empty(channels, 1, SHORT_TAPS))
        self.bias, self.skip = nn.Parameter(torch.empty(channels)), None
        self.reset_parameters()

    def forward(self, u: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:  # type: ignore[override]
        return super().forward(u, layout, cache) + self.bias.to(u.dtype)

    def backend(self) -> str:
        return "direct"  # so few taps need no FFT

    def regularized(self, length: int) -> list[Tensor]:
        return [self.weight[:, 0].flip(1)]

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        return [(weight, (2 * torch.rand(weight.shape) - 1) * SHORT_TAPS**-0.5) for weight in self.parameters()]


class ImplicitConv(Convolution):
    """A convolution with Hyena's kernel, `k[t] = W sines(features(t)) * (exp(-rate t) + 0.05)` (Poli et al. 2023).

    `t` runs from 0 to 1 over `kernel_length`. The tables of features, times and rates follow from the sizes, so they
    are stored only for a checkpoint that came with different ones.
    """

    skip: nn.Parameter
    _BANDS = (1e-4, 1.0)  # cycles over the kernel's length
    _RATES = math.log(100) / 1.5, math.log(100) / 0.3  # the window falls to a hundredth after so many lengths

    def __init__(self, channels: int, config: Any) -> None:
        super().__init__(config, config.kernel_length)
        size = config.filter_size
        # Not `nn.Linear`s: an adapter or a quantiser must not take them, as the sines magnify any change.
        for layer in range(FILTER_LAYERS):
            setattr(self, f"weight_{layer}", nn.Parameter(torch.empty(size, size if layer else POSITION_FEATURES)))
            setattr(self, f"bias_{layer}", nn.Parameter(torch.empty(size)))
        self.frequency = nn.Parameter(torch.empty(1, size))
        self.past_weight = nn.Parameter(torch.empty(channels, size))
        self.future_weight = nn.Parameter(torch.empty(channels, size)) if config.bidirectional else None
        self.skip = nn.Parameter(torch.empty(channels))
        shapes = (1, self.taps, POSITION_FEATURES), (1, self.taps, 1), (1, 1, channels)
        for name, shape in zip(FILTER_TABLES, shapes, strict=True):
            self.register_buffer(name, torch.empty(shape) if config.stored_filter_tables else None)
        self.reset_parameters()

    def regularized(self, length: int) -> list[Tensor]:
        return [regularize(kernel, self.config, self.training) for kernel in self.kernels(self.taps_for(length))]

    def taps_for(self, length: int) -> int:
        """Returns how many taps must be computed for an input of `length`."""
        # Torch 2.11's `is_exporting` says yes under `torch.compile` too.
        is_exporting = torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)
        smooths_spectrum = self.config.smooth_width and self.config.smooth_domain != "time"
        needs_all = is_exporting or torch.jit.is_tracing() or smooths_spectrum
        return self.taps if needs_all else min(self.taps, length + self.config.smooth_width)

    def kernels(self, taps: int | None = None) -> list[Tensor]:
        """Computes the kernel over the past and any over the future, unregularised and in at least float32."""
        return list(self.taps_between(0, self.taps if taps is None else taps).unbind())

    def taps_between(self, start: int, stop: int, channels: slice = slice(None)) -> Tensor:
        """Computes the taps from `start` to `stop` of some channels, as `(directions, channels, taps)`."""
        if self.config.stored_filter_tables:
            hidden, times, rates = (self.get_buffer(name) for name in FILTER_TABLES)
            hidden, times = hidden[:, start:stop], times[:, start:stop]
        else:
            hidden, times, rates = self.usual_tables(start, stop)
        dtype = torch.promote_types(self.frequency.dtype, torch.float32)
        with torch.autocast(self.frequency.device.type, enabled=False):
            hidden = hidden[0].to(dtype, copy=True)  # a product's last bits depend on how a file aligns its operands
            for layer in range(FILTER_LAYERS):
                weight, bias = (getattr(self, f"{name}_{layer}").to(dtype, copy=True) for name in ("weight", "bias"))
                hidden = (self.frequency * torch.addmm(bias, hidden, weight.T)).sin()
            window = (-rates[0].T[channels].to(dtype).abs() * times[0].T).exp() + 0.05
            sides = [weight[channels] for weight in (self.past_weight, self.future_weight) if weight is not None]
            return torch.stack(sides).to(dtype) @ hidden.T * window

    def usual_tables(self, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        """Computes the features and the times of the taps from `start` to `stop`, and each channel's rate."""
        options: Any = {"dtype": torch.float32, "device": self.frequency.device}
        positions = torch.arange(start, stop, **options)[None, :, None]
        times = positions / max(1, self.taps - 1)
        angles = [2 * math.pi * positions / self.taps * band for band in self._BANDS]
        features = torch.cat([times, *(angle.cos() for angle in angles), *(-angle.sin() for angle in angles)], 2)
        return features, times, torch.linspace(*self._RATES, self.past_weight.shape[0], **options)[None, None]

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        def fresh(name: str, like: Tensor) -> Tensor:
            if "weight" in name or name == "skip":
                return torch.randn(like.shape) * (1 if name == "skip" else 0.02)
            return torch.full(like.shape, float(self.config.filter_frequency) if name == "frequency" else 0.0)

        values: list[tuple[Tensor, Tensor]] = [(x, fresh(name, x)) for name, x in self.named_parameters()]
        if self.config.stored_filter_tables:
            values += zip(self.buffers(), self.usual_tables(0, self.taps), strict=True)
        return values
