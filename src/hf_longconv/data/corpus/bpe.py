"""Trains a byte-level BPE tokenizer on the start of a corpus."""

import re
from collections.abc import Iterator
from pathlib import Path

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from hf_longconv.data.byte_level import END_OF_TEXT, with_end_of_text
from hf_longconv.data.corpus.cache import cached
from hf_longconv.data.corpus.encoding import BATCH, Cutter
from hf_longconv.data.corpus.shards import Corpus
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast

_CHARACTERS = 10**8  # the trainer keeps every distinct word in memory
_LONG_WORD, _PIECE, _CHARACTERS_OF_LONG_WORDS = re.compile(r"(?<![A-Za-z])([A-Za-z]{50,})"), 32, 2 * 10**6


def train_bpe(corpus: Corpus, vocab_size: int, cuts_long_words: bool = True) -> PreTrainedTokenizerFast:
    """The trainer's time grows with a word's length, so by default it sees only pieces of the first very long ones."""

    def passages() -> Iterator[str]:
        room = _CHARACTERS_OF_LONG_WORDS
        for _, (batch, _) in zip(range(_CHARACTERS // BATCH), Cutter().batches(corpus.read()), strict=False):
            for passage in filter(None, batch):
                for index, part in enumerate(_LONG_WORD.split(passage) if cuts_long_words else [passage]):
                    if index % 2 == 0:
                        yield part
                    elif (room := room - len(part)) > 0:
                        yield from (part[start : start + _PIECE] for start in range(0, len(part), _PIECE))

    def write(folder: Path) -> None:
        tokenizer, bytes_ = Tokenizer(models.BPE()), pre_tokenizers.ByteLevel.alphabet()
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = decoders.ByteLevel()
        trainer = trainers.BpeTrainer(
            vocab_size=vocab_size, special_tokens=[END_OF_TEXT], initial_alphabet=bytes_, show_progress=False
        )
        tokenizer.train_from_iterator(passages(), trainer)
        (folder / "tokenizer.json").write_text(tokenizer.to_str(), encoding="utf-8")

    folder = cached(("bpe", corpus.version(), vocab_size, cuts_long_words), write)
    return with_end_of_text(Tokenizer.from_file(str(folder / "tokenizer.json")))
