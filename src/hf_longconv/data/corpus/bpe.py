"""Trains a byte-level BPE tokenizer on the start of a corpus."""

from collections.abc import Iterator
from pathlib import Path

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from hf_longconv.data.byte_level import END_OF_TEXT, with_end_of_text
from hf_longconv.data.corpus.cache import cached
from hf_longconv.data.corpus.encoding import BATCH, Cutter
from hf_longconv.data.corpus.shards import Corpus

_CHARACTERS = 10**8  # the trainer keeps every distinct word in memory


def train_bpe(corpus: Corpus, vocab_size: int) -> PreTrainedTokenizerFast:
    def passages() -> Iterator[str]:
        for _, (batch, _) in zip(range(_CHARACTERS // BATCH), Cutter().batches(corpus.read()), strict=False):
            yield from filter(None, batch)

    def write(folder: Path) -> None:
        tokenizer, bytes_ = Tokenizer(models.BPE()), pre_tokenizers.ByteLevel.alphabet()
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = decoders.ByteLevel()
        trainer = trainers.BpeTrainer(
            vocab_size=vocab_size, special_tokens=[END_OF_TEXT], initial_alphabet=bytes_, show_progress=False
        )
        tokenizer.train_from_iterator(passages(), trainer)
        (folder / "tokenizer.json").write_text(tokenizer.to_str(), encoding="utf-8")

    folder = cached(("bpe", corpus.version(), vocab_size), write)
    return with_end_of_text(Tokenizer.from_file(str(folder / "tokenizer.json")))
