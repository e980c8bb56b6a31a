"""The mixer of S4 (Gu et al. 2022), with long convolutions in place of its state-space model."""

import itertools
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from hf_longconv.layers.chain import Step, chain
from hf_longconv.layers.dropout import SequenceDropout
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.mixer import NO_FILTER, Mixer, States
from hf_longconv.layers.per_sample import convolve
from hf_longconv.layers.projections import cat, hand_over, project_out


class S4(Mixer):
    """The S4-style mixer: `GLU(out(dropout(GELU(y))))`, where `y` joins the results of several convolutions."""

    has_mlp = False
    # Not in a checkpoint's code.
    fixed_fields = {"attention_layers": [], "mlp_type": "gelu"} | NO_FILTER

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.convolutions, width = config.kernels_per_feature, config.hidden_size
        self.convs = nn.ModuleList(config.conv_class(width, config) for _ in range(self.convolutions))
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)
        self.out_proj = nn.Linear(self.convolutions * width, 2 * width)

    def forward(self, hidden_states: Tensor, layout: Layout | None = None, states: States = None) -> Tensor:
        mixed = chain(self.mix(hidden_states, layout, states), functional.gelu, self.dropout)
        return chain(project_out(self.out_proj, mixed), functional.glu)

    def mix(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Tensor:
        """Runs the convolutions, and joins their results."""
        signal = hand_over(hidden_states, layout, self.convs[0])
        pairs = itertools.zip_longest(self.convs, states or ())
        results = [convolve(conv, signal, layout, state) for conv, state in pairs]
        return cat(results, 2) if len(results) > 1 else results[0]

    def last_steps(self) -> list[Step]:
        """Returns the position-wise steps that follow the convolutions, for a block to fuse with its own."""
        return [functional.gelu, self.dropout, self.out_proj, functional.glu]
