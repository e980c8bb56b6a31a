"""The Hyena mixer of order 2 (Poli et al. 2023)."""

from typing import Any

import torch
from torch import Tensor, nn

from flashbutterfly.triton import why_slow
from hf_longconv.layers.convolution import Convolution, ConvSettings
from hf_longconv.layers.implicit_conv import ImplicitConv
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.mixer import GatedMixer, Projections, States
from hf_longconv.layers.per_sample import convolve
from hf_longconv.layers.projections import chunk, project_in
from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.streaming import ConvState

SHORT_TAPS = 3


class ShortConv(Convolution):
    """A causal convolution of three taps, with a bias. Its weight is laid out as a `Conv1d`'s, with lag 0 last."""

    def __init__(self, channels: int, settings: ConvSettings) -> None:
        super().__init__(settings, SHORT_TAPS)
        self.weight = nn.Parameter(torch.empty(channels, 1, SHORT_TAPS))
        self.bias, self.skip = nn.Parameter(torch.empty(channels)), None
        # Not in a checkpoint's code.
        self.reset_parameters()

    def initial_values(self) -> list[tuple[Tensor, Tensor]]:
        return [(weight, (2 * torch.rand(weight.shape) - 1) * SHORT_TAPS**-0.5) for weight in self.parameters()]

    def forward(self, u: Tensor, layout: Layout | None = None, state: ConvState | None = None) -> Tensor:  # type: ignore[override]
        return super().forward(u, layout, state) + self.bias.to(u.dtype)

    # Not in a checkpoint's code.
    @property
    def _backend(self) -> str:
        """Avoids the `torch` backend, which would run an FFT. The C++ core and Triton sum so few taps directly."""
        backend, weight = self.settings.conv_backend, self.weight
        has_fast_backend = (weight.is_cpu or weight.is_cuda) and weight.dtype != torch.float64
        is_fast = has_fast_backend and backend != "torch" and not is_recorded()
        return backend if is_fast and not (backend == "auto" and why_slow(weight.device)) else "direct"

    def _regularized(self, length: int) -> list[Tensor]:
        return [self.weight[:, 0].flip(1)]


class Hyena(GatedMixer):
    """The Hyena mixer: `out(q * long_conv(g * v))`, where `q, g, v = short_conv(in(x))`."""

    # Not in a checkpoint's code.
    fixed_fields = {"kernels_per_feature": 1, "prenorm": True, "kernel_init": "geometric", "butterfly_block_size": None}
    # Not in a checkpoint's code.
    fixed_fields |= {"kernel_form": "direct"}
    convolutions = 2
    # Not in a checkpoint's code.
    lookback = SHORT_TAPS - 1

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.in_proj = nn.Linear(width, 3 * width)
        self.short_conv = ShortConv(3 * width, config)
        self.long_conv = ImplicitConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def project(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Projections:
        (projected,) = project_in(hidden_states, layout, self.long_conv, self.in_proj)
        query, gate, value = chunk(convolve(self.short_conv, projected, layout, states[0] if states else None), 3, 2)
        return Projections(value, gate, [query])

    def mix(self, projections: Projections, layout: Layout | None, states: States) -> Tensor:
        value, gate, (query,) = projections
        return convolve(self.long_conv, value, layout, states[1] if states else None, in_gate=gate, out_gate=query)
