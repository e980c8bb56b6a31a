"""The H3 mixer (Fu, Dao et al. 2023), with long convolutions in place of its two state-space models."""

from typing import Any

from torch import Tensor, nn

from hf_longconv.layers.layout import Layout
from hf_longconv.layers.long_conv import LongConv
from hf_longconv.layers.mixer import GatedMixer, Projections, States
from hf_longconv.layers.per_sample import convolve
from hf_longconv.layers.pieces import may_cut
from hf_longconv.layers.projections import project_in


class H3(GatedMixer):
    """The H3 mixer: `out(q * value_conv(key_conv(k) * v))`, where `q`, `k` and `v` are linear maps of `x`."""

    convolutions = 2

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.q_proj = nn.Linear(width, width)
        self.k_proj = nn.Linear(width, width)
        self.v_proj = nn.Linear(width, width)
        self.key_conv = LongConv(width, config)
        self.value_conv = LongConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def project(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Projections:
        query, key, value = project_in(hidden_states, layout, self.key_conv, self.q_proj, self.k_proj, self.v_proj)
        return Projections(key, None, [value, query])

    def mix(self, projections: Projections, layout: Layout | None, states: States) -> Tensor:
        key, _, (value, query) = projections
        key_state, value_state = states or (None, None)
        # Either convolution can apply the gate between them. The backward pass is cheaper if the second does. In plain
        # inference the first does, because a cache can then keep its result and needs no product of its own.
        after_first, before_second = (value, None) if may_cut() else (None, value)
        key = convolve(self.key_conv, key, layout, key_state, out_gate=after_first)
        return convolve(self.value_conv, key, layout, value_state, in_gate=before_second, out_gate=query)
