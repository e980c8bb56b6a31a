"""The body of a long-convolution model."""

import functools
import itertools
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import Cache
from transformers.initialization import copy_, normal_, uniform_, zeros_
from transformers.utils import logging

from hf_longconv.hub.model import HubModel
from hf_longconv.layers.bigrams import BigramEmbedding, embed_across_padding
from hf_longconv.layers.chain import chain
from hf_longconv.layers.convolution import Convolution
from hf_longconv.layers.dropout import SequenceDropout
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.mixers import MIXERS
from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.transfers import on_host
from hf_longconv.models.hyenadna import checkpoint as hyenadna
from hf_longconv.models.hyenadna.loading import config_beside_weights, load_any
from hf_longconv.models.longconv.attention import LongConvAttention, make_mask
from hf_longconv.models.longconv.blocks import LongConvBlock, LongConvS4Block, apply_norm, make_norm
from hf_longconv.models.longconv.cache import prepare_cache
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.inputs import check_inputs, check_source, makes_cache, packed_documents, real_tokens
from hf_longconv.models.longconv.lengthening import load_at_any_length
from hf_longconv.transformers_internals import capture_outputs, merge_with_config_defaults
from hf_longconv.versions import BaseModelOutputWithPast, accepts_past_key_values


def with_usual_options(forward: Any) -> Any:
    """Decorates the body's `forward` so that it takes `output_hidden_states`, `return_dict` and the like."""
    return merge_with_config_defaults(capture_outputs(accepts_past_key_values(forward)))


class LongConvPreTrainedModel(HubModel):
    """The base of the long-convolution models, which checks their config and initialises their weights.

    Args:
        config: The config of the model's family. The weights are fresh; `from_pretrained` loads saved ones.

    Forward arguments:
        input_ids: `(batch, length)` tokens.
        input_values: `(batch, length, config.input_size)` real numbers, for a model that reads no tokens.
        inputs_embeds: `(batch, length, config.hidden_size)` embeddings, in place of `input_ids` or `input_values`.
        attention_mask: `(batch, cached + new tokens)`, 0 for padding, which may be anywhere in a row.
        position_ids: `(batch, length)`. They mark packed documents, by starting again at each, and have no other
            effect. A packed batch takes no cache and returns none.
        cache: The cache that an earlier call returned. It is updated in place.
        use_cache: Whether to return a cache. By default `config.use_cache`.
        **kwargs: Transformers' usual options, such as `output_hidden_states`, `output_attentions` and `return_dict`.
    """

    config: LongConvConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    # Not in a checkpoint's code.
    _no_split_modules = ["LongConvBlock", "LongConvS4Block"]
    _supports_sdpa = True
    # Not in a checkpoint's code.
    _can_record_outputs = {"hidden_states": [LongConvBlock, LongConvS4Block], "attentions": LongConvAttention}
    # Not in a checkpoint's code.
    hyenadna_names = hyenadna.WEIGHT_NAMES

    def __init__(self, config: LongConvConfig) -> None:
        # Not in a checkpoint's code.
        expected = cast(type, self.config_class).__name__  # by name, as each checkpoint's own code has a copy
        # Not in a checkpoint's code.
        if expected not in (kind.__name__ for kind in type(config).__mro__):
            raise TypeError(f"{type(self).__name__} needs a {expected}, not a {type(config).__name__}")
        super().__init__(config)
        config.validate()  # overrides passed to `from_pretrained` have not been checked yet
        self._block_class = LongConvBlock if MIXERS[config.block_type].has_mlp else LongConvS4Block
        # Accelerate's FSDP, up to 1.13 at least, refuses the name of a block that the model does not have.
        self._no_split_modules = [self._block_class.__name__]
        if config.block_type == "hyena":  # the filter's sines magnify any rounding
            self._keep_in_fp32_modules_strict = ["long_conv"]
        if config.input_size is not None and self.main_input_name == "input_ids":
            self.main_input_name = "input_values"

    # Not in a checkpoint's code.
    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a model as Transformers does, or HyenaDNA's. A longer `kernel_length` keeps the trained taps."""
        load = functools.partial(super().from_pretrained, pretrained_model_name_or_path, *args)
        saved = config_beside_weights(pretrained_model_name_or_path, kwargs)
        return load_at_any_length(functools.partial(load_any, load, saved, cls.hyenadna_names), saved, kwargs)

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        if self.config.input_size is None:
            inputs = {"input_ids": torch.arange(8)[None] % self.config.vocab_size}
        else:
            inputs = {"input_values": torch.zeros(1, 8, self.config.input_size)}
        return inputs | {"token_type_ids": torch.arange(8)[None] // 4} if self.config.pair_head else inputs

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, Convolution):
            for parameter, value in module.initial_values():
                copy_(parameter, value)
        elif self.config.bigram_buckets and isinstance(module, BigramEmbedding):
            zeros_(module.bigram_weight)
        elif getattr(module, "starts_at_zero", False):
            for parameter in module.parameters():
                zeros_(parameter)
        elif isinstance(module, nn.Linear) and self.config.block_type == "s4":  # torch's default, as in the paper
            for parameter in module.parameters(recurse=False):
                uniform_(parameter, -(module.in_features**-0.5), module.in_features**-0.5)
        elif self.config.block_type != "s4" and isinstance(module, nn.Linear) and hasattr(module, "init_scale"):
            normal_(module.weight, std=self.config.initializer_range * cast(Any, module).init_scale)


class LongConvModel(LongConvPreTrainedModel):
    """The body of a model: embeddings of tokens or real values, a stack of blocks, and any final norm."""

    _keys_to_ignore_on_load_unexpected = ["^lm_head"]
    # Not in a checkpoint's code.
    _keys_to_ignore_on_load_unexpected += [hyenadna.REPEATED_WEIGHTS]

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        self.embed_tokens: nn.Embedding
        if config.bigram_buckets:
            self.embed_tokens = BigramEmbedding(config.vocab_size, config.hidden_size, config.bigram_buckets)
        elif config.input_size is None:
            # No `padding_idx`: the mask hides padding, and the padding token is often the end-of-text token too.
            self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        else:
            self.embed_values = nn.Linear(config.input_size, config.hidden_size)
            self._input_embed_layer = "embed_values"
        usual = 0.0 if config.block_type == "s4" else config.hidden_dropout
        rate = usual if config.embedding_dropout is None else config.embedding_dropout
        self.dropout = SequenceDropout(rate, config.tie_dropout)
        self.layers = nn.ModuleList(self._block_class(config, index) for index in range(config.num_hidden_layers))
        self.norm = make_norm(config) if config.prenorm and config.final_norm else None
        self.gradient_checkpointing = self._has_warned = False
        self.post_init()

    @with_usual_options
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        input_values: Tensor | None = None,
        image_width: int | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        """Returns the `last_hidden_state`, `(batch, length, hidden_size)`, and any `cache`.

        Args:
            image_width: The width of the image whose pixels a row holds. Only a `LongConvImageConfig` needs it.
        """
        check_source(self.config, input_ids, input_values, inputs_embeds)
        if inputs_embeds is None:
            source = input_ids if self.config.input_size is None else input_values
            inputs_embeds = self._embed(cast(Tensor, source), attention_mask)
        check_inputs(self.config, inputs_embeds, attention_mask, position_ids, cache, kwargs)
        real = real_tokens(attention_mask, inputs_embeds)
        use_cache = makes_cache(self.config, cache, use_cache)
        documents = packed_documents(inputs_embeds, position_ids, real, cache, use_cache)
        if documents is not None and self.config.butterfly_block_size and is_recorded():
            raise ValueError(
                "a learned Butterfly model cannot be compiled or traced with `position_ids` or `pair_head`"
            )
        if documents is not None and self.config.bigram_buckets:
            raise ValueError("`bigram_buckets` would pair tokens across documents; leave out `position_ids`")
        if use_cache and documents is None:
            cache = prepare_cache(cache, self.config)

        is_plain = real is None and documents is None and image_width is None
        layout = None if is_plain else Layout(real, documents, image_width)
        # Not in a checkpoint's code.
        if layout is not None:
            layout.send_to(inputs_embeds.device)
        if self.config.attention_layers:
            padding = None if real is None and cache is None else attention_mask
            attention_mask = make_mask(self.config, inputs_embeds, padding, cache, documents)

        hidden_states = chain(inputs_embeds, self.dropout)
        del inputs_embeds  # a gigabyte, for a million tokens
        for layer in itertools.islice(self.layers, self.config.num_hidden_layers):  # early-exit decoding lowers it
            hidden_states = layer(hidden_states, attention_mask=attention_mask, layout=layout, cache=cache, **kwargs)
        if self.norm is not None:
            hidden_states = apply_norm(self.config, self.norm, hidden_states, layout)
        return BaseModelOutputWithPast(hidden_states, cache)

    def _embed(self, source: Tensor, attention_mask: Tensor | None) -> Tensor:
        if self.config.input_size is not None:
            # Padding may hold NaN, which a zero gradient would not keep out of the weights.
            if attention_mask is not None and attention_mask.shape == source.shape[:2]:
                source = source.masked_fill(attention_mask[..., None] == 0, 0)
            return chain(source.to(self.dtype), self.embed_values)
        if self.config.block_type == "hyena":
            self._warn_of_unknown_bases(source)
        if self.config.bigram_buckets and attention_mask is not None and attention_mask.shape == source.shape:
            return embed_across_padding(self.embed_tokens, source, attention_mask)
        return self.embed_tokens(source)

    def _warn_of_unknown_bases(self, input_ids: Tensor) -> None:
        """Warns once for a model of HyenaDNA's, whose tokenizer turns lower case into `[UNK]` silently."""
        unknown = getattr(self.config, "unk_token_id", None)
        if unknown is not None and not (self._has_warned or is_recorded()) and (on_host(input_ids) == unknown).any():
            self._has_warned = True
            logging.get_logger("transformers.hf_longconv").warning(
                "The input holds unknown tokens. HyenaDNA's tokenizer knows only A, C, G, T and N, in capitals: "
                "call `.upper()` on soft-masked, lower-case sequences, and write U as T and other codes as N."
            )

    def encode(self, input_ids: Tensor | None, mask: Tensor | None, embeds: Tensor | None, /, **kwargs: Any) -> Any:
        """Runs the body for a head that has no cache, and refuses a request for one."""
        if kwargs.pop("use_cache", None) or any(kwargs.get(name) is not None for name in ("cache", "past_key_values")):
            raise ValueError("this head reads whole sequences, and has no `cache`")
        return self(input_ids=input_ids, attention_mask=mask, inputs_embeds=embeds, use_cache=False, **kwargs)
