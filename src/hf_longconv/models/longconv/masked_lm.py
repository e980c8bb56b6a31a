"""The masked-language-modelling head."""

import warnings
from typing import Any

from torch import Tensor, nn
from transformers.modeling_outputs import MaskedLMOutput

from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.modeling import LongConvModel, LongConvPreTrainedModel
from hf_longconv.transformers_internals import can_return_tuple


class LongConvForMaskedLM(LongConvPreTrainedModel):
    """A language model that predicts masked tokens.

    Its head is the same as `LongConvForCausalLM`'s, so it loads from a causal checkpoint. Set `config.bidirectional`,
    or a masked token sees only those before it.
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__(config)
        if config.input_size is not None:
            raise ValueError("`input_size` must be None in a language model, which reads tokens")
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
        logits = self.lm_head(body.last_hidden_state)
        loss = None
        if labels is not None:
            loss = self.loss_function(logits, labels.contiguous(), self.config.vocab_size, **kwargs)
        return MaskedLMOutput(loss, logits, body.hidden_states, body.attentions)
