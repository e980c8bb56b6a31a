"""Embeddings of a token and the one before it, through a hashed table of pairs, as in fastText (Joulin et al. 2017)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_longconv.layers.layout import slots_when_first

_PRIMES = 1_000_003, 7_919


class BigramEmbedding(nn.Embedding):
    """Embeds each token, and adds a vector for the pair that it forms with the token before.

    The pair's vector goes to the second half of the features, so the first half still identifies the token.
    """

    def __init__(self, tokens: int, width: int, buckets: int) -> None:
        super().__init__(tokens, width)
        self.bigram_weight = nn.Parameter(torch.zeros(buckets, width // 2))

    def forward(self, input: Tensor) -> Tensor:
        ids, (buckets, half) = input.long(), self.bigram_weight.shape
        pairs = _PRIMES[0] * functional.pad(ids + 1, (1, 0))[..., :-1] + _PRIMES[1] * ids
        added = functional.embedding(pairs % buckets, self.bigram_weight)
        return super().forward(input) + functional.pad(added, (self.embedding_dim - half, 0))


def embed_across_padding(embed: nn.Module, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
    """Embeds a padded batch so that each real token is paired with the real one before it."""
    slots = slots_when_first(attention_mask.bool())
    embedded = embed(torch.zeros_like(input_ids).scatter(1, slots, input_ids))
    return embedded.gather(1, slots[..., None].expand_as(embedded))
