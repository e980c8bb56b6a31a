"""Trains a tokenizer of lower-case words and their parts, for a classifier."""

from collections.abc import Iterable

from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors, trainers

from hf_longconv.data.wrapping import wrap_tokenizer
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast

_MOST_TOKENS = 30_000
_WORD = r"\p{Han}|[\w\p{M}]{1,24}|[^\w\s]"  # the limit cuts what has no spaces, such as DNA


def train_words(texts: Iterable[str], most_tokens: int | None = None) -> PreTrainedTokenizerFast:
    """Trains a BPE tokenizer on the lower-case words of `texts`. Every character is a token, even beyond `most_tokens`.

    A word's later parts get no prefix such as `##`: with one, two runs of the trainer give different ids.
    """
    tokenizer = Tokenizer(models.BPE(unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.Sequence([normalizers.NFKC(), normalizers.Lowercase()])
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(_WORD), "removed", invert=True)
    special = ["[PAD]", "[UNK]", "[SEP]"]
    size = most_tokens or _MOST_TOKENS
    trainer = trainers.BpeTrainer(vocab_size=size, min_frequency=2, special_tokens=special, show_progress=False)
    tokenizer.train_from_iterator(texts, trainer)
    tokenizer.post_processor = processors.TemplateProcessing("$A", "$A [SEP] $B:1", [("[SEP]", special.index("[SEP]"))])
    roles = dict(zip(("pad_token", "unk_token", "sep_token"), special, strict=True))
    return wrap_tokenizer(tokenizer, split_special_tokens=True, **roles)
