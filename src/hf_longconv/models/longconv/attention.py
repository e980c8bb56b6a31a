"""Multi-head attention with no position encoding: the convolutions around it supply the order."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache

from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.transfers import send
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.transformers_internals import (
    ALL_ATTENTION_FUNCTIONS,
    create_bidirectional_mask,
    create_causal_mask,
    eager_attention_forward,
)


def make_mask(
    config: LongConvConfig, embeds: Tensor, padding: Tensor | None, cache: Cache | None, documents: Tensor | None
) -> Any:
    """Returns the mask of the tokens that each token attends to. None means all, or all earlier ones if causal."""
    # To see if it can do without a mask, Transformers looks at the padding, even under `vmap`, and so waits for a GPU.
    may_skip = documents is None and (padding is None or (cache is not None and not is_recorded()))
    mask: Any
    if config.bidirectional:
        mask = create_bidirectional_mask(config, embeds, padding, allow_is_bidirectional_skip=may_skip)
    else:
        mask = create_causal_mask(config, embeds, padding, cache, allow_is_causal_skip=may_skip)
    if documents is None:
        return mask
    documents = send(documents, embeds.device)
    apart = documents[:, None, :, None] != documents[:, None, None, :]  # a mask function could not be traced
    return mask & ~apart if mask.dtype == torch.bool else torch.where(apart, torch.finfo(mask.dtype).min, mask)


class LongConvAttention(nn.Module):
    """Multi-head attention, which the layers in `config.attention_layers` have in place of a convolution."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.config = config
        self.layer_idx = layer_idx
        self.is_causal = not config.bidirectional
        self.q_proj = nn.Linear(config.hidden_size, config.hidden_size)
        self.k_proj = nn.Linear(config.hidden_size, config.hidden_size)
        self.v_proj = nn.Linear(config.hidden_size, config.hidden_size)
        self.out_proj = nn.Linear(config.hidden_size, config.hidden_size)

    def forward(
        self, hidden_states: Tensor, attention_mask: Tensor | None, cache: Cache | None, **kwargs: Any
    ) -> tuple[Tensor, Tensor | None]:
        query, key, value = (  # (batch, heads, length, head size)
            projection(hidden_states).unflatten(-1, (self.config.num_attention_heads, -1)).transpose(1, 2)
            for projection in (self.q_proj, self.k_proj, self.v_proj)
        )
        if cache is not None:
            key, value = cache.update(key, value, self.layer_idx)
        dropout = self.config.attention_dropout if self.training else 0.0
        attended, weights = attend(self, query, key, value, attention_mask, dropout, **kwargs)
        return self.out_proj(attended.flatten(2)), weights


def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, dropout: float, **options: Any) -> Any:
    """Runs the implementation of attention that the config names. Returns its result and any weights."""
    function = ALL_ATTENTION_FUNCTIONS.get_interface(module.config._attn_implementation, eager_attention_forward)
    return function(module, query, key, value, mask, dropout=dropout, scaling=query.shape[-1] ** -0.5, **options)
