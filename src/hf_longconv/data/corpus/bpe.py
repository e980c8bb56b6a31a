"""Trains a byte-level BPE tokenizer on the start of a corpus."""

import itertools
import re
from collections.abc import Iterator

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from hf_longconv.data.byte_level import END_OF_TEXT, with_end_of_text
from hf_longconv.data.corpus.cache import cached_text
from hf_longconv.data.corpus.encoding import BATCH, Cutter
from hf_longconv.data.corpus.shards import Corpus
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast

_CHARACTERS = 10**8  # the trainer keeps every distinct word in memory
_LONG_WORD = re.compile(r"(?<![A-Za-z])([A-Za-z]{50,})")
_PIECE_LETTERS, _CHARACTERS_OF_LONG_WORDS = 32, 2 * 10**6


def train_bpe(corpus: Corpus, vocab_size: int, cuts_long_words: bool = True) -> PreTrainedTokenizerFast:
    """Trains a byte-level BPE tokenizer on the start of `corpus`, or loads it from the cache.

    The trainer's time grows with a word's length. So with `cuts_long_words` it sees the first very long words in
    pieces, and the later ones not at all.
    """
    key = ("bpe", corpus.version(), vocab_size, cuts_long_words)
    trained = cached_text(key, "tokenizer.json", lambda: _train(_passages(corpus, cuts_long_words), vocab_size))
    return with_end_of_text(Tokenizer.from_str(trained))


def _passages(corpus: Corpus, cuts_long_words: bool) -> Iterator[str]:
    room = _CHARACTERS_OF_LONG_WORDS
    for batch, _ in itertools.islice(Cutter().batches(corpus.read()), _CHARACTERS // BATCH):
        for passage in filter(None, batch):
            for index, part in enumerate(_LONG_WORD.split(passage) if cuts_long_words else [passage]):
                if index % 2 == 0:  # the text between two long words
                    yield part
                elif (room := room - len(part)) > 0:
                    yield from (part[start : start + _PIECE_LETTERS] for start in range(0, len(part), _PIECE_LETTERS))


def _train(passages: Iterator[str], vocab_size: int) -> str:
    """Trains the tokenizer, and returns it as JSON."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size, special_tokens=[END_OF_TEXT], initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator(passages, trainer)
    return tokenizer.to_str()
