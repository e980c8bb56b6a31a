"""The residual blocks that a model stacks."""

from typing import Any, cast

from torch import Tensor, nn
from torch.nn import functional
from transformers import Cache
from transformers.modeling_layers import GradientCheckpointingLayer

from hf_longconv.layers.h3 import H3
from hf_longconv.layers.layout import Layout
from hf_longconv.models.longconv.attention import LongConvAttention
from hf_longconv.models.longconv.cache import conv_states
from hf_longconv.models.longconv.configuration import LongConvConfig


class LongConvMLP(nn.Module):
    def __init__(self, config: LongConvConfig) -> None:
        super().__init__()
        inner_size = cast(int, config.intermediate_size)
        self.up_proj = nn.Linear(config.hidden_size, inner_size)
        self.down_proj = nn.Linear(inner_size, config.hidden_size)

    def forward(self, hidden_states: Tensor) -> Tensor:
        return self.down_proj(functional.gelu(self.up_proj(hidden_states), approximate="tanh"))


class LongConvBlock(GradientCheckpointingLayer):
    """GPT-2's pre-norm block, with H3 or attention as its mixer."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx = layer_idx
        self.mixer_norm = nn.LayerNorm(config.hidden_size, config.layer_norm_eps)
        self.mixer: LongConvAttention | H3
        if layer_idx in (config.attention_layers or ()):
            self.mixer = LongConvAttention(config, layer_idx)
        else:
            self.mixer = H3(config.hidden_size, config)
        self.mlp_norm = nn.LayerNorm(config.hidden_size, config.layer_norm_eps)
        self.mlp = LongConvMLP(config)
        self.dropout = nn.Dropout(config.hidden_dropout)
        # Transformers initialises leaves only, so the layers that write to the residual stream carry their scale.
        for last in (self.mixer.out_proj, self.mlp.down_proj):
            last.init_scale = (2 * config.num_hidden_layers) ** -0.5

    def forward(
        self,
        hidden_states: Tensor,
        attention_mask: Tensor | None = None,
        layout: Layout | None = None,
        cache: Cache | None = None,
        **kwargs: Any,
    ) -> Tensor:
        normed = self.mixer_norm(hidden_states)
        if isinstance(self.mixer, H3):
            mixed = self.mixer(normed, layout, conv_states(cache, self.layer_idx, H3.convolutions, normed, layout))
        else:
            mixed, _ = self.mixer(normed, attention_mask, cache, **kwargs)
        hidden_states = hidden_states + self.dropout(mixed)
        return hidden_states + self.dropout(self.mlp(self.mlp_norm(hidden_states)))
