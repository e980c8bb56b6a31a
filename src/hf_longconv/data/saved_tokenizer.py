"""Loads the tokenizer of a folder or a Hub id."""

from typing import Any

import transformers
from tokenizers import normalizers

from hf_longconv.data.base_tokens import knows_only_bases, respelling
from hf_longconv.hub.tokenizers import saving_portably
from hf_longconv.integration.pretrained import naming_damage
from hf_longconv.transformers_internals import cached_file

GPT2_TOKENIZER = "openai-community/gpt2"
_FILES = ("tokenizer.json", "tokenizer_config.json", "vocab.json", "vocab.txt")


def has_tokenizer(source: str) -> bool:
    """Whether a folder or a Hub repository holds a tokenizer's files.

    Given a model's config alone, Transformers makes up a tokenizer with no vocabulary.
    """
    return any(cached_file(source, name, _raise_exceptions_for_missing_entries=False) for name in _FILES)


def load_tokenizer(source: str, vocab_size: int | None = None) -> Any:
    """Loads the tokenizer of a folder or a Hub id, and raises if it has more than the model's `vocab_size` tokens.

    A tokenizer that knows only the five plain bases gets a normalizer for their other spellings. That is saved with it,
    so a trained model reads its input as it did in training.
    """
    if not has_tokenizer(source):
        raise ValueError(
            f"{source} holds no tokenizer; save one into it or, for `train`, name one with --tokenizer_name"
        )
    with naming_damage(source, "the tokenizer"):
        tokenizer = transformers.AutoTokenizer.from_pretrained(source)
    if vocab_size is not None and len(tokenizer) > vocab_size:
        raise ValueError(f"the tokenizer {source} has {len(tokenizer):,} tokens, and the model only {vocab_size:,}")
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is not None and backend.normalizer is None and knows_only_bases(tokenizer):
        backend.normalizer = normalizers.Sequence(respelling())
    return saving_portably(tokenizer)
