"""The body of a long-convolution model."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache, DynamicCache, PreTrainedModel, initialization
from transformers.masking_utils import create_bidirectional_mask, create_causal_mask
from transformers.modeling_outputs import BaseModelOutputWithPast
from transformers.utils.deprecation import deprecate_kwarg
from transformers.utils.generic import merge_with_config_defaults
from transformers.utils.output_capturing import capture_outputs

from hf_longconv.layers.long_conv import LongConv
from hf_longconv.layers.padding import Padding
from hf_longconv.models.longconv.attention import LongConvAttention
from hf_longconv.models.longconv.blocks import LongConvBlock
from hf_longconv.models.longconv.configuration import LongConvConfig

# Without this, `**kwargs` would swallow the argument's old name, and the model would ignore the cache.
accepts_past_key_values = deprecate_kwarg("past_key_values", "6.0.0", new_name="cache")


class LongConvPreTrainedModel(PreTrainedModel):
    config: LongConvConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _no_split_modules = ["LongConvBlock"]
    _supports_sdpa = True
    _can_record_outputs = {"hidden_states": LongConvBlock, "attentions": LongConvAttention}

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        config.validate()  # overrides passed to `from_pretrained` have not been checked yet

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, LongConv):
            for parameter, value in module.initial_values():
                initialization.copy_(parameter, value)
        elif isinstance(module, nn.Linear) and (scale := getattr(module, "init_scale", None)):
            initialization.normal_(module.weight, std=self.config.initializer_range * scale)


class LongConvModel(LongConvPreTrainedModel):
    """Token embeddings, a stack of blocks and a final LayerNorm."""

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        # No `padding_idx`: the mask hides padding, and the padding token is often the end-of-text token too.
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.dropout = nn.Dropout(config.hidden_dropout)
        self.layers = nn.ModuleList(LongConvBlock(config, index) for index in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(config.hidden_size, config.layer_norm_eps)
        self.gradient_checkpointing = False
        self.post_init()

    @merge_with_config_defaults
    @capture_outputs
    @accepts_past_key_values
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        """
        Args:
            attention_mask: `(batch, cached + new tokens)`, 0 for padding, which may be anywhere in a row.
            position_ids: Checked for packed documents, and otherwise unused.
            cache: What an earlier call returned. It is updated in place.
        """
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("pass exactly one of `input_ids` and `inputs_embeds`")
        if inputs_embeds is None:
            inputs_embeds = self.embed_tokens(input_ids)
        if use_cache and cache is None and not self.config.bidirectional:
            cache = DynamicCache(config=self.config)
        self._check_inputs(inputs_embeds, attention_mask, position_ids, cache, kwargs.get("is_causal"))

        padding = None if attention_mask is None else Padding(attention_mask.to(inputs_embeds.device, torch.bool))
        create_mask = create_bidirectional_mask if self.config.bidirectional else create_causal_mask
        if self.config.attention_layers:
            attention_mask = create_mask(self.config, inputs_embeds, attention_mask, cache=cache)

        hidden_states = self.dropout(inputs_embeds)
        for layer in self.layers:
            hidden_states = layer(hidden_states, attention_mask=attention_mask, padding=padding, cache=cache, **kwargs)
        return BaseModelOutputWithPast(last_hidden_state=self.norm(hidden_states), cache=cache)

    def _check_inputs(
        self,
        inputs_embeds: Tensor,
        attention_mask: Tensor | None,
        position_ids: Tensor | None,
        cache: Cache | None,
        is_causal: bool | None,
    ) -> None:
        if inputs_embeds.ndim != 3 or inputs_embeds.shape[1] == 0:
            shape = tuple(inputs_embeds.shape[:-1])
            raise ValueError(f"the input must be a (batch, length >= 1) of tokens, got {shape}")
        if is_causal == self.config.bidirectional:
            raise ValueError("`is_causal` cannot change the direction of convolutions; use `config.bidirectional`")
        if cache is not None and self.config.bidirectional:
            raise ValueError("a bidirectional model takes no `cache`: new tokens change the earlier ones")
        if cache is not None and not isinstance(cache, DynamicCache):
            raise ValueError(f"`cache` must be a DynamicCache, got {type(cache).__name__}")
        if attention_mask is not None:
            batch, length, _ = inputs_embeds.shape
            expected = (batch, length + (0 if cache is None else cache.get_seq_length()))
            if attention_mask.shape != expected:
                raise ValueError(
                    f"`attention_mask` must have shape (batch, cached + new tokens) = {expected}, "
                    f"got {tuple(attention_mask.shape)}"
                )
        elif position_ids is not None and (position_ids.diff() != 1).any():
            raise ValueError("`position_ids` mark packed documents, which would leak into each other; pad instead")
