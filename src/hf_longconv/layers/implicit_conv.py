"""A long convolution whose kernel a small network computes from the position (Poli et al. 2023)."""

import functools
import math

import torch
from torch import Tensor, nn

from flashbutterfly.transforms import is_exporting
from hf_longconv.layers.convolution import Convolution, ConvSettings, convolve_channels
from hf_longconv.layers.pieces import in_pieces, may_cut
from hf_longconv.layers.regularization import regularize

POSITION_FEATURES, FILTER_LAYERS = 5, 3
TABLES = ("features", "times", "rates")
_BANDS = (1e-4, 1.0)  # cycles over the kernel's length
_SLOWEST, _FASTEST = math.log(100) / 1.5, math.log(100) / 0.3  # the window falls to a hundredth after so many lengths
_WINDOW_FLOOR = 0.05
_WEIGHT_STD = 0.02
_MOST_TAPS_AT_ONCE = 2**26  # summed over the channels
_ALL = slice(None)


class ImplicitConv(Convolution):
    """A convolution with Hyena's kernel, `k[t] = W sines(features(t)) * (exp(-rate t) + 0.05)`.

    `t` runs from 0 to 1 over `kernel_length`. The tables of features, times and rates follow from the sizes, so they
    are stored only for a checkpoint that came with different ones. The shapes are those of HyenaDNA's checkpoints, so
    loading one only renames its weights.
    """

    # Not in a checkpoint's code.
    skip: nn.Parameter

    def __init__(self, channels: int, settings: ConvSettings) -> None:
        super().__init__(settings, settings.kernel_length)
        size = settings.filter_size
        # Not `nn.Linear`s: an adapter or a quantiser must not take them, as the sines magnify any change.
        for layer in range(FILTER_LAYERS):
            setattr(self, f"weight_{layer}", nn.Parameter(torch.empty(size, size if layer else POSITION_FEATURES)))
            setattr(self, f"bias_{layer}", nn.Parameter(torch.empty(size)))
        self.frequency = nn.Parameter(torch.empty(1, size))
        self.past_weight = nn.Parameter(torch.empty(channels, size))
        self.future_weight = nn.Parameter(torch.empty(channels, size)) if settings.bidirectional else None
        self.skip = nn.Parameter(torch.empty(channels))
        shapes = (1, self.taps, POSITION_FEATURES), (1, self.taps, 1), (1, 1, channels)
        for name, shape in zip(TABLES, shapes, strict=True):
            self.register_buffer(name, torch.empty(shape) if settings.stored_filter_tables else None)
        # Not in a checkpoint's code.
        self.reset_parameters()

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        def fresh(name: str, like: Tensor) -> Tensor:
            if "weight" in name or name == "skip":
                return torch.randn(like.shape) * (1 if name == "skip" else _WEIGHT_STD)
            return torch.full(like.shape, float(self.settings.filter_frequency) if name == "frequency" else 0.0)

        values: list[tuple[Tensor, Tensor]] = [(x, fresh(name, x)) for name, x in self.named_parameters()]
        if self.settings.stored_filter_tables:
            values += zip(self.buffers(), self._usual_tables(0, self.taps), strict=True)
        return values

    def has_usual_tables(self) -> bool:
        """Returns whether the stored tables equal those that follow from the sizes, to float32's rounding."""
        features, times, rates = self.buffers()
        pairs = zip((features, times, rates.abs()), self._usual_tables(0, self.taps), strict=True)
        return all(not saved.is_meta and torch.allclose(saved.to(usual), usual, 2e-7, 1e-6) for saved, usual in pairs)

    def kernels(self, taps: int | None = None, channels: slice = _ALL) -> list[Tensor]:
        """Computes the kernel over the past and any over the future, unregularised and in at least float32."""
        taps = self.taps if taps is None else taps
        with torch.autocast(self.frequency.device.type, enabled=False):
            between = functools.partial(self._taps_between, channels=channels)
            both = in_pieces(between, taps, self.frequency.device, axis=2) if may_cut() else between(0, taps)
        return list(both.unbind())

    def extra_repr(self) -> str:
        return f"channels={len(self.past_weight)}, taps={self.taps}, bidirectional={self.future_weight is not None}"

    def _fused(self, u: Tensor, spans: Tensor | None, **gates: Tensor | None) -> Tensor:
        """Makes and applies a huge kernel for a group of channels at a time, to bound the memory that it takes."""
        _, length, channels = u.shape
        if not may_cut() or (size := max(1, _MOST_TAPS_AT_ONCE // min(self.taps, length) // 16) * 16) >= channels:
            return super()._fused(u, spans, **gates)
        y = u.new_empty(u.shape)
        for group in (slice(first, first + size) for first in range(0, channels, size)):
            group_gates = {name: gate[..., group] for name, gate in gates.items() if gate is not None}
            y[..., group] = convolve_channels(
                self._regularized(length, group),
                self.skip[group],
                u[..., group],
                self._backend,
                spans=spans,
                **group_gates,
            )
        return y

    def _regularized(self, length: int, channels: slice = _ALL) -> list[Tensor]:
        settings = self.settings
        has_any_length = is_exporting() or torch.jit.is_tracing()
        needs_all = has_any_length or (settings.smooth_width and settings.smooth_domain != "time")
        taps = self.taps if needs_all else torch.sym_min(self.taps, length + settings.smooth_width)
        return [regularize(kernel, settings, self.training) for kernel in self.kernels(taps, channels)]

    def _taps_between(self, start: int, stop: int, channels: slice = _ALL) -> Tensor:
        """Computes the taps from `start` to `stop`, as `(directions, channels, taps)`."""
        if self.settings.stored_filter_tables:
            hidden, times, rates = (self.get_buffer(name) for name in TABLES)
            hidden, times = hidden[:, start:stop], times[:, start:stop]
        else:
            hidden, times, rates = self._usual_tables(start, stop)
        dtype = torch.promote_types(self.frequency.dtype, torch.float32)
        hidden = hidden[0].to(dtype, copy=True)  # a product's last bits depend on how a file aligns its operands
        for layer in range(FILTER_LAYERS):
            weight, bias = (getattr(self, f"{name}_{layer}").to(dtype, copy=True) for name in ("weight", "bias"))
            hidden = (self.frequency * torch.addmm(bias, hidden, weight.T)).sin()
        window = (-rates[0].T[channels].to(dtype).abs() * times[0].T).exp() + _WINDOW_FLOOR
        sides = [weight[channels] for weight in (self.past_weight, self.future_weight) if weight is not None]
        return torch.stack(sides).to(dtype) @ hidden.T * window

    def _usual_tables(self, start: int, stop: int) -> tuple[Tensor, Tensor, Tensor]:
        options = {"dtype": torch.float32, "device": self.frequency.device}
        positions = torch.arange(start, stop, **options)[None, :, None]  # type: ignore[call-overload]
        times, angles = positions / max(1, self.taps - 1), [2 * math.pi * positions / self.taps * f for f in _BANDS]
        features = torch.cat([times, *(angle.cos() for angle in angles), *(-angle.sin() for angle in angles)], 2)
        rates = torch.linspace(_SLOWEST, _FASTEST, self.past_weight.shape[0], **options)  # type: ignore[call-overload]
        return features, times, rates[None, None]
