"""The language-modelling head."""

from typing import Any

from torch import Tensor, nn
from transformers import Cache

from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.modeling import LongConvModel, LongConvPreTrainedModel
from hf_longconv.models.vocabulary import PaddedVocabulary
from hf_longconv.transformers_internals import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, can_return_tuple
from hf_longconv.versions import CausalLMOutputWithPast, GenerationMixin, accepts_past_key_values, slice_logits_to_keep

_CAUSAL: dict[str, Any] = {"bidirectional": [False], "butterfly_block_size": [None], "norm_type": ["layer", "rms"]}


def warn_of_outside_loss(options: dict[str, Any]) -> None:
    """Does nothing in the package. Its stand-in in a checkpoint's code warns that label smoothing shifts no labels.

    That code cannot add the model to Transformers' table of causal models, as the end of this file does.
    """


class LongConvForCausalLM(PaddedVocabulary, LongConvPreTrainedModel, GenerationMixin):
    """A language model that predicts the next token, and supports `generate`.

    It refuses a config that would let it see its targets: `bidirectional`, `butterfly_block_size` or BatchNorm.
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        for name, allowed in _CAUSAL.items():
            if getattr(config, name) not in allowed:
                what = " or ".join(map(repr, allowed))
                raise ValueError(f"`{name}` must be {what} in a causal language model, or it would see its targets")
        if config.input_size is not None:
            raise ValueError("`input_size` must be None in a language model, which reads tokens")
        self.model = LongConvModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @accepts_past_key_values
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
        tokens = {"input_ids": input_ids, "attention_mask": attention_mask, "position_ids": position_ids}
        body = self.model(**tokens, cache=cache, inputs_embeds=inputs_embeds, use_cache=use_cache, **kwargs)
        logits = self.lm_head(slice_logits_to_keep(body.last_hidden_state, logits_to_keep))
        loss = None
        if (targets := input_ids if self.training and labels is None else labels) is not None:
            self.release_trained_rows(targets)
        if labels is not None:
            loss = self.loss_function(logits=logits, labels=labels, vocab_size=self.config.vocab_size, **kwargs)
        elif self.training:
            warn_of_outside_loss(kwargs)
        extras = {name: value for name, value in body.items() if name != "last_hidden_state"}
        return CausalLMOutputWithPast(loss, logits, **extras)


# `Trainer` shifts the labels for label smoothing only if it finds the class in this table.
MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[LongConvConfig.model_type] = LongConvForCausalLM.__name__
