"""The mixers, which carry information along the sequence, as attention does in a Transformer."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AttentionInterface

from .convolution_longconv import ImplicitConv, LongConv, ShortConv
from .inputs_longconv import WHOLE_ROWS, BatchLayout, BlockCache, autocast_dtype

_NO_FILTER: dict[str, Any] = {"filter_size": 64, "filter_frequency": 10, "stored_filter_tables": False}
_ATTENTION_FUNCTIONS = AttentionInterface()


class Mixer(nn.Module):
    """The base of the mixers. One is built as `Mixer(config)`, and maps `(batch, length, hidden_size)` to that shape.

    It ends in the linear layer `out_proj`. It mixes positions only through `Convolution` modules, and passes them the
    `layout` and the `cache`. Padding, packed documents and decoding then work.
    """

    has_mlp: ClassVar[bool] = True  # if not, it sits in an S4-style block in place of GPT-2's
    # The fields of the config for which it supports only one value.
    fixed_fields: ClassVar[dict[str, Any]] = {"kernels_per_feature": 1, "prenorm": True} | _NO_FILTER
    out_proj: nn.Linear


class H3(Mixer):
    """The mixer of H3 (Fu, Dao et al. 2023), with long convolutions in place of its two state-space models."""

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.q_proj, self.k_proj, self.v_proj = (nn.Linear(width, width) for _ in range(3))
        self.key_conv = LongConv(width, config)
        self.value_conv = LongConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        query, key, value = self.q_proj(x), self.k_proj(x), self.v_proj(x)
        key = self.key_conv(key, layout, cache)
        return self.out_proj(self.value_conv(key, layout, cache, in_gate=value, out_gate=query))


class Gated(Mixer):
    """The mixer of LFM2 (Liquid AI 2025), with a long convolution in place of its three taps."""

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.in_proj = nn.Linear(width, 3 * width)
        self.conv = LongConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        query, gate, value = self.in_proj(x).chunk(3, 2)
        return self.out_proj(self.conv(value, layout, cache, in_gate=gate, out_gate=query))


class Hyena(Mixer):
    """The Hyena mixer of order 2 (Poli et al. 2023)."""

    fixed_fields = {"kernels_per_feature": 1, "prenorm": True, "kernel_init": "geometric", "butterfly_block_size": None}
    fixed_fields |= {"kernel_form": "direct"}

    def __init__(self, config: Any) -> None:
        super().__init__()
        width = config.hidden_size
        self.in_proj = nn.Linear(width, 3 * width)
        self.short_conv = ShortConv(3 * width, config)
        self.long_conv = ImplicitConv(width, config)
        self.out_proj = nn.Linear(width, width)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        query, gate, value = self.short_conv(self.in_proj(x), layout, cache).chunk(3, 2)
        return self.out_proj(self.long_conv(value, layout, cache, in_gate=gate, out_gate=query))


class S4(Mixer):
    """The mixer of S4 (Gu et al. 2022), with long convolutions, side by side, in place of its state-space model."""

    has_mlp = False
    fixed_fields = {"attention_layers": [], "mlp_type": "gelu"} | _NO_FILTER

    def __init__(self, config: Any) -> None:
        super().__init__()
        count, width = config.kernels_per_feature, config.hidden_size
        self.convs = nn.ModuleList(config.conv_class(width, config) for _ in range(count))
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)
        self.out_proj = nn.Linear(count * width, 2 * width)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        x = x.to(autocast_dtype(x))  # as a linear layer would give it
        mixed = torch.cat([conv(x, layout, cache) for conv in self.convs], 2)
        return functional.glu(self.out_proj(self.dropout(functional.gelu(mixed))))


MIXERS: dict[str, Any] = {"h3": H3, "gated": Gated, "s4": S4, "hyena": Hyena}  # by the config's `block_type`


class LongConvAttention(nn.Module):
    """The mixer of `config.attention_layers`. It has no position encoding, as the convolutions supply the order."""

    def __init__(self, config: Any, layer_idx: int) -> None:
        super().__init__()
        self.heads, width = config.num_attention_heads, config.hidden_size
        self.q_proj, self.k_proj, self.v_proj, self.out_proj = (nn.Linear(width, width) for _ in range(4))
        self.attend = Attend(config, layer_idx)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        query, key, value = (  # (batch, heads, length, head size)
            projection(x).unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for projection in (self.q_proj, self.k_proj, self.v_proj)
        )
        if cache is not None:
            key, value = cache.update(key, value)
        attended, _ = self.attend(query, key, value, layout.attention_mask, **layout.attention_options)
        return self.out_proj(attended.flatten(2))


class Attend(nn.Module):
    """Runs the attention that the config names. Returns its result and any weights, for `output_attentions`."""

    def __init__(self, config: Any, layer_idx: int) -> None:
        super().__init__()
        self.config, self.layer_idx, self.is_causal = config, layer_idx, not config.bidirectional

    def forward(self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, **options: Any) -> Any:
        rate, scaling = self.config.attention_dropout if self.training else 0.0, query.shape[-1] ** -0.5
        name = self.config._attn_implementation or "eager"
        if name != "sdpa":  # the others take a mask that is added to the scores
            seen = torch.ones(1, 1, query.shape[2], key.shape[2], dtype=torch.bool, device=key.device)
            seen = mask if mask is not None else seen.tril(key.shape[2] - query.shape[2]) if self.is_causal else seen
            mask = torch.zeros_like(seen, dtype=query.dtype).masked_fill(~seen, torch.finfo(query.dtype).min)
        if name != "eager":
            return _ATTENTION_FUNCTIONS[name](self, query, key, value, mask, dropout=rate, scaling=scaling, **options)
        weights = functional.dropout((query @ key.mT * scaling + mask).softmax(-1).to(value.dtype), rate)
        return (weights @ value).transpose(1, 2), weights


class SequenceDropout(nn.Dropout):
    """Dropout on `(batch, length, features)`. If `tied`, a feature is dropped at all positions of a row at once."""

    def __init__(self, p: float, tied: bool) -> None:
        super().__init__(p)
        self.tied = tied

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.p and self.tied:
            return x * functional.dropout(x.new_ones(x.shape[0], 1, x.shape[2]), self.p)
        return super().forward(x)
