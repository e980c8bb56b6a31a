"""The mixer of LFM2 (Liquid AI 2025), with a long convolution in place of its three taps."""

from typing import Any

from torch import Tensor, nn

from hf_longconv.layers.layout import Layout
from hf_longconv.layers.long_conv import LongConv
from hf_longconv.layers.mixer import GatedMixer, Projections, States
from hf_longconv.layers.per_sample import convolve
from hf_longconv.layers.projections import chunk, project_in


class Gated(GatedMixer):
    """The gated mixer: `out(q * conv(g * v))`, where `q, g, v = in(x)`."""

    convolutions = 1

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.in_proj = nn.Linear(width, 3 * width)
        self.conv = LongConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def project(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Projections:
        (projected,) = project_in(hidden_states, layout, self.conv, self.in_proj)
        query, gate, value = chunk(projected, 3, 2)
        return Projections(value, gate, [query])

    def mix(self, projections: Projections, layout: Layout | None, states: States) -> Tensor:
        value, gate, (query,) = projections
        return convolve(self.conv, value, layout, states[0] if states else None, in_gate=gate, out_gate=query)
