"""The body of a long-convolution model."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache, initialization
from transformers.masking_utils import create_bidirectional_mask, create_causal_mask, packed_sequence_mask_function
from transformers.modeling_outputs import BaseModelOutputWithPast
from transformers.utils.deprecation import deprecate_kwarg
from transformers.utils.generic import merge_with_config_defaults
from transformers.utils.output_capturing import capture_outputs

from hf_longconv.hub.model import HubModel
from hf_longconv.layers.documents import number_documents
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.long_conv import LongConv
from hf_longconv.models.longconv.attention import LongConvAttention
from hf_longconv.models.longconv.blocks import LongConvBlock
from hf_longconv.models.longconv.cache import prepare_cache
from hf_longconv.models.longconv.configuration import LongConvConfig

# Without this, `**kwargs` would swallow the argument's old name, and the model would ignore the cache.
accepts_past_key_values = deprecate_kwarg("past_key_values", "6.0.0", new_name="cache")


class LongConvPreTrainedModel(HubModel):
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
            position_ids: Marks packed documents, by starting again at each. A packed batch returns no cache.
            cache: What an earlier call returned. It is updated in place.
        """
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("pass exactly one of `input_ids` and `inputs_embeds`")
        if inputs_embeds is None:
            inputs_embeds = self.embed_tokens(input_ids)
        self._check_inputs(inputs_embeds, attention_mask, position_ids, cache, kwargs)
        real = None if attention_mask is None else attention_mask.to(inputs_embeds.device, torch.bool)
        real = None if real is None else _unless_all(real[:, -inputs_embeds.shape[1] :])
        use_cache = cache is not None or (bool(use_cache) and not self.config.bidirectional)
        documents = _packed_documents(inputs_embeds, position_ids, real, cache, use_cache)
        if use_cache and documents is None:
            cache = prepare_cache(cache, self.config)

        layout = None if real is None and documents is None else Layout(real, documents)
        if self.config.attention_layers:
            create_mask = create_bidirectional_mask if self.config.bidirectional else create_causal_mask
            same_document = None if documents is None else packed_sequence_mask_function(documents)
            attention_mask = create_mask(
                self.config, inputs_embeds, attention_mask, cache=cache, and_mask_function=same_document
            )

        hidden_states = self.dropout(inputs_embeds)
        for layer in self.layers[: self.config.num_hidden_layers]:  # early exit lowers the number for a while
            hidden_states = layer(hidden_states, attention_mask=attention_mask, layout=layout, cache=cache, **kwargs)
        return BaseModelOutputWithPast(last_hidden_state=self.norm(hidden_states), cache=cache)

    def _check_inputs(
        self,
        inputs_embeds: Tensor,
        attention_mask: Tensor | None,
        position_ids: Tensor | None,
        cache: Cache | None,
        options: dict[str, Any],
    ) -> None:
        if inputs_embeds.ndim != 3 or inputs_embeds.shape[1] == 0:
            shape = tuple(inputs_embeds.shape[:-1])
            raise ValueError(f"the input must be a (batch, length >= 1) of tokens, got {shape}")
        batch, length, _ = inputs_embeds.shape
        if options.get("is_causal") == self.config.bidirectional:
            raise ValueError("`is_causal` cannot change the direction of convolutions; use `config.bidirectional`")
        if cache is not None and self.config.bidirectional:
            raise ValueError("a bidirectional model takes no `cache`: new tokens change the earlier ones")
        if attention_mask is not None:
            expected = (batch, length + (0 if cache is None else cache.get_seq_length()))
            if attention_mask.shape != expected:
                raise ValueError(
                    f"`attention_mask` must have shape (batch, cached + new tokens) = {expected}, "
                    f"got {tuple(attention_mask.shape)}"
                )
        if position_ids is None:
            for name in ("seq_idx", "cu_seq_lens_q"):
                if options.get(name) is not None:
                    raise ValueError(f"`{name}` does not keep packed documents apart here; pass `position_ids` too")
        elif position_ids.shape != (batch, length) and position_ids.shape != (1, length):
            raise ValueError(f"`position_ids` must have shape {(batch, length)}, got {tuple(position_ids.shape)}")


def _unless_all(real: Tensor) -> Tensor | None:
    return None if not torch.compiler.is_compiling() and real.all() else real


def _packed_documents(
    inputs_embeds: Tensor, position_ids: Tensor | None, real: Tensor | None, cache: Cache | None, use_cache: bool
) -> Tensor | None:
    """The number of each token's document, or None if no row is packed."""
    if position_ids is None or inputs_embeds.shape[1] == 1:
        return None
    documents = number_documents(position_ids.to(inputs_embeds.device), real).expand(len(inputs_embeds), -1)
    unpacked = (documents[:, -1] == 1).all()
    problem = "`position_ids` mark packed documents, which a cache cannot hold; pass no `cache`, and `use_cache=False`"
    if torch.compiler.is_compiling():  # the graph cannot choose, so it takes the caller's word
        if not use_cache:
            return documents
        torch._assert_async(unpacked, problem)
    elif not unpacked:
        if cache is not None:
            raise ValueError(problem)
        return documents
    return None
