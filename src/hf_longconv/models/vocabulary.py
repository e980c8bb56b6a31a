"""Keeps `generate` from choosing the rows that pad a vocabulary, for as long as they stand for no token."""

from typing import Any

import torch
from torch import Tensor

from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.transfers import on_host


def suppress_padding_rows(model: Any, tokens: int) -> None:
    """Lets `model` generate only its first `tokens` ids. Tokens that the user has suppressed stay suppressed."""
    padding = _padding_rows(model)
    chosen_by_user = [token for token in model.generation_config.suppress_tokens or () if token not in padding]
    model.generation_config.suppress_tokens = [*chosen_by_user, *range(tokens, model.config.vocab_size)] or None
    if padding or tokens < model.config.vocab_size:
        model.generation_config.token_count = tokens


def _padding_rows(model: Any) -> range:
    """Returns the rows past the last token. An older checkpoint has no `token_count`, and only suppresses them."""
    config = model.generation_config
    if hasattr(config, "token_count"):
        return range(config.token_count, model.config.vocab_size)
    ends = config.eos_token_id if isinstance(config.eos_token_id, list) else [config.eos_token_id]
    suppressed = set(config.suppress_tokens or ()) - {config.pad_token_id, config.bos_token_id, *ends}
    first = model.config.vocab_size
    while first - 1 in suppressed:
        first -= 1
    return range(first, model.config.vocab_size)


class PaddedVocabulary:
    """A mixin that lets a language model's added tokens take over the rows that pad its vocabulary.

    It must precede `PreTrainedModel` among the bases.
    """

    config: Any
    generation_config: Any

    def resize_token_embeddings(self, new_num_tokens: int | None = None, *args: Any, **kwargs: Any) -> Any:
        padding, suppressed = _padding_rows(self), self.generation_config.suppress_tokens
        embeddings = super().resize_token_embeddings(new_num_tokens, *args, **kwargs)  # type: ignore[misc]
        if padding:
            self.generation_config.suppress_tokens = [token for token in suppressed or () if token not in padding]
            suppress_padding_rows(self, new_num_tokens or padding.start)
        return embeddings

    def release_trained_rows(self, ids: Tensor) -> None:
        """Lets `generate` choose the padding rows up to the highest of `ids`, which are being trained as tokens.

        Scripts do not resize the embeddings when their added tokens fit in the padding, so there is no other sign.
        """
        padding = _padding_rows(self) if torch.is_grad_enabled() and not is_recorded() else None
        if padding and (highest := int(on_host(ids).max())) in padding:
            suppress_padding_rows(self, highest + 1)

    def on_adapters(self, adapters: dict[str, Any]) -> None:
        """Lets `generate` choose every row if an adapter has changed the head.

        Such an adapter may have added tokens, and it saves no generation config that would say so.
        """
        super().on_adapters(adapters)  # type: ignore[misc]
        if type(self.lm_head) is not torch.nn.Linear and _padding_rows(self):  # type: ignore[attr-defined]
            suppress_padding_rows(self, self.config.vocab_size)
