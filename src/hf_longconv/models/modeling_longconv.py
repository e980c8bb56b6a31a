"""The long-convolution model (Fu et al. 2023): its blocks, its body, and its heads.

A head calls the body, which embeds the input and runs a stack of blocks. A block calls a mixer, of
`mixers_longconv.py`, which calls the convolutions of `convolution_longconv.py`. The package replaces some of these
methods by faster ones that give the same results, unless you call `hf_longconv.use_fast_paths(False)`.
"""

import functools
import importlib
import itertools
import warnings
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import Cache, PreTrainedModel
from transformers.modeling_outputs import MaskedLMOutput, SequenceClassifierOutput, TokenClassifierOutput
from transformers.utils import can_return_tuple

from .compat_longconv import (
    BaseModelOutputWithPast,
    CausalLMOutputWithPast,
    GenerationMixin,
    GradientCheckpointingLayer,
    init,
    listed_as_causal,
    with_usual_options,
)
from .configuration_longconv import LongConvConfig
from .convolution_longconv import Convolution
from .inputs_longconv import WHOLE_ROWS, BatchLayout, BlockCache, check_source, on_host, read_batch
from .layers_longconv import (
    BigramEmbedding,
    classification_loss,
    embed_padded,
    in_target_units,
    make_norm,
    normalize,
    pool,
    regression_loss,
    sublinear_sum,
)
from .mixers_longconv import MIXERS, Attend, LongConvAttention, SequenceDropout
from .saving_longconv import Carried

_CAUSAL: dict[str, Any] = {"bidirectional": [False], "butterfly_block_size": [None], "norm_type": ["layer", "rms"]}


class LongConvMLP(nn.Module):
    """A block's position-wise network, with GELU or SwiGLU."""

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__()
        inner_size = cast(int, config.intermediate_size)
        self.up_proj = nn.Linear(config.hidden_size, inner_size)
        self.gate_proj = nn.Linear(config.hidden_size, inner_size) if config.mlp_type == "swiglu" else None
        self.down_proj = nn.Linear(inner_size, config.hidden_size)

    def forward(self, x: Tensor) -> Tensor:
        if self.gate_proj is None:
            return self.down_proj(functional.gelu(self.up_proj(x), approximate="tanh"))
        return self.down_proj(functional.silu(self.gate_proj(x)) * self.up_proj(x))


class LongConvBlock(GradientCheckpointingLayer):
    """GPT-2's pre-norm block, with a gated convolution or attention as its mixer."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        has_attention = layer_idx in (config.attention_layers or ())
        self.mixer_norm = make_norm(config)
        self.mixer: Any = LongConvAttention(config, layer_idx) if has_attention else MIXERS[config.block_type](config)
        self.mlp_norm = make_norm(config)
        self.mlp = LongConvMLP(config)
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)
        # Transformers initialises leaves only, so the layers that write to the residual stream carry their scale.
        for last in (self.mixer.out_proj, self.mlp.down_proj):
            last.init_scale = (2 * config.num_hidden_layers) ** -0.5

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        x = x + self.dropout(self.mixer(self.mixer_norm(x), layout, cache))
        return x + self.dropout(self.mlp(self.mlp_norm(x)))


class LongConvS4Block(GradientCheckpointingLayer):
    """The S4-style mixer on a residual branch, with a norm before or after. It has no MLP."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.config, self.prenorm = config, config.prenorm
        self.norm = make_norm(config)
        self.mixer = MIXERS[config.block_type](config)
        self.mixer.out_proj.starts_at_zero = config.prenorm and not config.final_norm
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)

    def forward(self, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: BlockCache | None = None) -> Tensor:
        if self.prenorm:
            return x + self.dropout(self.mixer(normalize(self.config, self.norm, x, layout.real), layout, cache))
        return normalize(self.config, self.norm, x + self.dropout(self.mixer(x, layout, cache)), layout.real)


class LongConvPreTrainedModel(Carried, PreTrainedModel):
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
    _no_split_modules = ["LongConvBlock", "LongConvS4Block"]
    _supports_sdpa = True
    _can_record_outputs = {"hidden_states": [LongConvBlock, LongConvS4Block], "attentions": Attend}

    def __init__(self, config: LongConvConfig) -> None:
        expected = cast(type, self.config_class).__name__  # a name, as a checkpoint's code has its own class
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

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        ids, size = torch.arange(8)[None], self.config.input_size
        inputs = {"input_values": torch.zeros(1, 8, size)} if size else {"input_ids": ids % self.config.vocab_size}
        return inputs | {"token_type_ids": ids // 4} if self.config.pair_head else inputs

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, Convolution):
            for parameter, value in module.initial_values():
                init.copy_(parameter, value)
        elif isinstance(module, BigramEmbedding):
            init.zeros_(module.bigram_weight)
        elif getattr(module, "starts_at_zero", False):
            for parameter in module.parameters():
                init.zeros_(parameter)
        elif isinstance(module, nn.Linear) and self.config.block_type == "s4":  # torch's default, as in the paper
            for parameter in module.parameters(recurse=False):
                init.uniform_(parameter, -(module.in_features**-0.5), module.in_features**-0.5)
        elif isinstance(module, nn.Linear) and hasattr(module, "init_scale"):
            init.normal_(module.weight, std=self.config.initializer_range * cast(Any, module).init_scale)


class LongConvModel(LongConvPreTrainedModel):
    """The body of a model: embeddings of tokens or real values, a stack of blocks, and any final norm."""

    _keys_to_ignore_on_load_unexpected = ["^lm_head"]

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        if config.bigram_buckets:
            self.embed_tokens: Any = BigramEmbedding(config.vocab_size, config.hidden_size, config.bigram_buckets)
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
        if config.state_size is not None:  # imported by name, so that other checkpoints need not carry the file
            importlib.import_module(".modes_longconv", __package__).use_modes(self)
        self.gradient_checkpointing = False
        self.post_init()

    @with_usual_options  # adds `hidden_states` and `attentions` on request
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
            inputs_embeds = self.embed(cast(Tensor, input_values if input_ids is None else input_ids), attention_mask)
        layout, cache = read_batch(  # the layout says where padding and packed documents lie
            self.config, inputs_embeds, attention_mask, position_ids, cache, use_cache, image_width, kwargs
        )
        hidden_states = self.dropout(inputs_embeds)
        del inputs_embeds  # a gigabyte, for a million tokens
        depth = self.config.num_hidden_layers  # early-exit decoding lowers it
        spare_layers = itertools.count(depth)  # of the cache
        for index, block in zip(range(depth), self.layers, strict=False):
            own_cache = None if cache is None else BlockCache(cache, index, spare_layers)
            hidden_states = block(hidden_states, layout=layout, cache=own_cache)
        if self.norm is not None:
            hidden_states = normalize(self.config, self.norm, hidden_states, layout.real)
        return BaseModelOutputWithPast(hidden_states, cache)

    def embed(self, source: Tensor, attention_mask: Tensor | None) -> Tensor:
        """Embeds tokens, or real values."""
        fits = attention_mask is not None and attention_mask.shape == source.shape[:2]
        real = cast(Tensor, attention_mask).bool() if fits else None
        if self.config.input_size is not None:
            # Padding may hold NaN, which a zero gradient would not keep out of the weights.
            source = source if real is None else source.masked_fill(~real[..., None], 0)
            return self.embed_values(source.to(self.dtype))
        if self.config.bigram_buckets and real is not None:
            return embed_padded(self.embed_tokens, source, real)
        return self.embed_tokens(source)

    def encode(self, input_ids: Tensor | None, mask: Tensor | None, embeds: Tensor | None, /, **kwargs: Any) -> Any:
        """Runs the body for a head that has no cache, and refuses a request for one."""
        if kwargs.pop("use_cache", None) or any(kwargs.get(name) is not None for name in ("cache", "past_key_values")):
            raise ValueError("this head reads whole sequences, and has no `cache`")
        return self(input_ids=input_ids, attention_mask=mask, inputs_embeds=embeds, use_cache=False, **kwargs)


@listed_as_causal
class LongConvForCausalLM(LongConvPreTrainedModel, GenerationMixin):
    """A language model that predicts the next token, and supports `generate`.

    It refuses a config that would let it see its targets: `bidirectional`, `butterfly_block_size` or BatchNorm.
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        for name, allowed in _CAUSAL.items():
            what = f"{' or '.join(map(repr, allowed))} in a causal language model, or it would see its targets"
            config.require(name, getattr(config, name) in allowed, what)
        config.require("input_size", config.input_size is None, "None in a language model, which reads tokens")
        self.model = LongConvModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        **kwargs: Any,
    ) -> CausalLMOutputWithPast:
        """Returns the next token's `logits` at each position, and any `loss` and `cache`.

        Args:
            labels: `(batch, length)`, usually `input_ids`: the model shifts them. -100 is left out of the loss.
            logits_to_keep: How many of the last positions get logits, or their indices. 0 is all.
        """
        inputs = {"input_ids": input_ids, "attention_mask": attention_mask, "position_ids": position_ids}
        body = self.model(**inputs, cache=cache, inputs_embeds=inputs_embeds, use_cache=use_cache, **kwargs)
        hidden, kept = body.last_hidden_state, logits_to_keep
        if isinstance(kept, Tensor) and kept.ndim == 2:  # a mask, or indices, for each row
            hidden = hidden[kept] if kept.dtype == torch.bool else hidden.take_along_dim(kept[..., None], 1)
        else:
            hidden = hidden[:, -kept:] if isinstance(kept, int) else hidden[:, kept]
        logits, loss = self.lm_head(hidden), None
        if labels is not None:
            loss = self.loss_function(logits=logits, labels=labels, vocab_size=self.config.vocab_size, **kwargs)
        return CausalLMOutputWithPast(loss, logits, body.cache, body.hidden_states, body.attentions)


class LongConvForMaskedLM(LongConvPreTrainedModel):
    """A language model that predicts masked tokens.

    Its head is the same as `LongConvForCausalLM`'s, so it loads from a causal checkpoint. Set `config.bidirectional`,
    or a masked token sees only those before it.
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        config.require("input_size", config.input_size is None, "None in a language model, which reads tokens")
        if not config.bidirectional:
            warnings.warn("without `bidirectional=True`, a masked token sees only those before it", stacklevel=2)
        self.model = LongConvModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> MaskedLMOutput:
        """Returns the `logits` of the token at each position, and any `loss`.

        Args:
            labels: `(batch, length)`, not shifted. -100 is left out of the loss.
        """
        body = self.model.encode(input_ids, attention_mask, inputs_embeds, position_ids=position_ids, **kwargs)
        logits, classes = self.lm_head(body.last_hidden_state), self.config.vocab_size
        loss = None if labels is None else self.loss_function(logits, labels.contiguous(), classes, **kwargs)
        return MaskedLMOutput(loss, logits, body.hidden_states, body.attentions)


class LongConvForSequenceClassification(LongConvPreTrainedModel):
    """Gives each row one label, several labels or numbers, by `config.problem_type` as in BERT."""

    accepts_loss_kwargs = False  # the loss is a mean over rows, which `Trainer` must divide when it accumulates

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        width = config.hidden_size * (2 if config.pooling == "mean_max" else 1)
        self.pair_proj = nn.Linear(4 * width, width) if config.pair_head else None
        self.classifier = nn.Linear(width, cast(int, config.num_labels), config.classifier_bias)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        token_type_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        input_values: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> SequenceClassifierOutput:
        """Returns `logits` of shape `(batch, num_labels)`, and any `loss`.

        Args:
            token_type_ids: For `config.pair_head`: 0 for the first text and 1 for the second, which are encoded apart.
            labels: `(batch,)` indices of classes, or `(batch, num_labels)` for several labels or for regression.
        """
        if kwargs.get("position_ids") is not None:
            raise ValueError("a row gets one label, so `position_ids` cannot pack documents into it; leave them out")
        if self.pair_proj is not None:
            if token_type_ids is None:
                raise ValueError("`pair_head` needs `token_type_ids`: give the tokenizer two texts, and ask for them")
            texts = on_host(token_type_ids)  # positions that jump make the second text a document of its own
            kwargs["position_ids"] = torch.arange(texts.shape[1], device=texts.device) + texts.shape[1] * texts
        body = self.model.encode(input_ids, attention_mask, inputs_embeds, input_values=input_values, **kwargs)
        config, hidden = self.config, body.last_hidden_state
        real = None if attention_mask is None else attention_mask.to(hidden.device, torch.bool)
        if real is None and input_ids is not None and config.block_type == "hyena" and config.pooling == "last":
            real = None if config.pad_token_id is None else input_ids != config.pad_token_id  # as its authors do
        pooled_by: Any = functools.partial(pool, pooling=config.pooling)
        if config.pooling == "sublinear":
            pooled_by = functools.partial(sublinear_sum, config, inputs_embeds if input_ids is None else input_ids)
        if self.pair_proj is None or token_type_ids is None:
            pooled = pooled_by(hidden, real)
        else:
            second = token_type_ids.to(hidden.device, torch.bool)
            a, b = (pooled_by(hidden, text if real is None else text & real) for text in (~second, second))
            pooled = functional.gelu(self.pair_proj(torch.cat([a, b, a - b, a * b], 1)))
        logits = self.classifier(pooled)
        if config.problem_type == "regression" or (config.problem_type is None and config.num_labels == 1):
            logits = in_target_units(config, logits)
        loss = None if labels is None else classification_loss(self.config, logits, labels)
        return SequenceClassifierOutput(loss, logits, body.hidden_states, body.attentions)


class LongConvForTokenClassification(LongConvPreTrainedModel):
    """Gives each token a class or, with `config.problem_type="regression"`, `num_labels` numbers."""

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        self.classifier = nn.Linear(config.hidden_size, cast(int, config.num_labels))
        self.accepts_loss_kwargs = config.problem_type != "regression"  # `Trainer` would count NaN as a label
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        input_values: Tensor | None = None,
        labels: Tensor | None = None,
        **kwargs: Any,
    ) -> TokenClassifierOutput | CausalLMOutputWithPast:
        """Returns `logits` of shape `(batch, length, num_labels)`, any `loss` and, with `use_cache`, a `cache`.

        Args:
            labels: `(batch, length)` indices of classes, with -100 for no loss. For regression, floats in the shape of
                the logits, with NaN for no loss. That loss is the mean squared error, in units of `target_scale`.
        """
        config, kwargs["use_cache"] = self.config, bool(kwargs.get("use_cache"))
        inputs = {"input_values": input_values, "inputs_embeds": inputs_embeds, "position_ids": position_ids}
        body = self.model(input_ids=input_ids, attention_mask=attention_mask, **inputs, **kwargs)
        if kwargs["use_cache"] and body.cache is None:
            raise ValueError("only a causal model has a `cache`, and only for rows that are not packed")
        scores, loss = self.classifier(body.last_hidden_state), None
        logits = in_target_units(config, scores) if config.problem_type == "regression" else scores
        if labels is not None and (labels.is_floating_point() or config.num_labels == 1):
            loss = regression_loss(config, logits, labels, attention_mask)
        elif labels is not None:
            loss = self.loss_function(scores, labels, config, **kwargs)
        if body.cache is None:
            return TokenClassifierOutput(loss, logits, body.hidden_states, body.attentions)
        return CausalLMOutputWithPast(loss, logits, body.cache, body.hidden_states, body.attentions)
