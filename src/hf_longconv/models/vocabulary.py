"""Keeps `generate` off the rows that pad a vocabulary, for as long as they stand for no token."""

from typing import Any

import torch
from torch import Tensor

from hf_longconv.layers.recording import is_recorded


def suppress_padding_rows(model: Any, tokens: int) -> None:
    """Lets `model` generate its first `tokens` ids and no others. Tokens that the user has suppressed stay so."""
    padding = _padding_rows(model)
    users = [token for token in model.generation_config.suppress_tokens or () if token not in padding]
    model.generation_config.suppress_tokens = [*users, *range(tokens, model.config.vocab_size)] or None


def _padding_rows(model: Any) -> range:
    """The suppressed ids at the end of the vocabulary, as far back as the last special token."""
    config = model.generation_config
    ends = config.eos_token_id if isinstance(config.eos_token_id, list) else [config.eos_token_id]
    suppressed = set(config.suppress_tokens or ()) - {config.pad_token_id, config.bos_token_id, *ends}
    first = model.config.vocab_size
    while first - 1 in suppressed:
        first -= 1
    return range(first, model.config.vocab_size)


class PaddedVocabulary:
    """For a language model, before `PreTrainedModel` among its bases: added tokens take over the padding rows."""

    config: Any
    generation_config: Any

    def resize_token_embeddings(self, new_num_tokens: int | None = None, *args: Any, **kwargs: Any) -> Any:
        padding, suppressed = _padding_rows(self), self.generation_config.suppress_tokens
        embeddings = super().resize_token_embeddings(new_num_tokens, *args, **kwargs)  # type: ignore[misc]
        if padding:
            self.generation_config.suppress_tokens = [token for token in suppressed if token not in padding]
            suppress_padding_rows(self, new_num_tokens or padding.start)
        return embeddings

    def release_trained_rows(self, labels: Tensor) -> None:
        """A row that is being taught is a token. Scripts skip the resizing if added tokens fit in the padding."""
        padding = _padding_rows(self) if torch.is_grad_enabled() and not is_recorded() else None
        if padding and (highest := int(labels.max())) in padding:
            suppress_padding_rows(self, highest + 1)
