"""The settings of a language-modelling task."""

import dataclasses
from typing import Literal

from hf_longconv.common.options import check_limits, described, require, require_positive
from hf_longconv.data.sources import CorpusSource
from hf_longconv.data.splits import given_files
from hf_longconv.data.tables import is_table, read_table

BYTES, BPE = "bytes", "bpe"


@dataclasses.dataclass(kw_only=True)
class LanguageModeling(CorpusSource):
    """The corpus, the tokenizer and the kind of model."""

    model_type: Literal["longconv", "butterfly_gpt2", "gpt2"] | None = described(None, "by default longconv")
    model_name_or_path: str | None = described(None, "any saved causal language model, to score or to start from")
    tokenizer_name: str | None = described(None, "a saved one, `bytes` or `bpe`; by default the model's, or GPT-2's")
    vocab_size: int | None = described(None, "of a fresh model, by default the tokenizer's; and of `bpe` (8,192)")
    pad_vocab_size_multiple: int | None = described(None, "with no --vocab_size, round the tokenizer's up to this")
    block_size: int | None = described(None, "tokens in a row; by default 1,024, or a saved model's limit below that")
    eval_stride: int | None = described(None, "slide the window by this many tokens; by default, a whole block")
    max_eval_tokens: int | None = described(None, "score about this many, from the start of each held-out split")
    shuffle_buffer_tokens: int = described(2**23, "a stream's blocks are shuffled among this many tokens")
    teacher_name_or_path: str | None = described(None, "a saved model whose predictions are learned too")
    teacher_weight: float | None = described(
        None, "the teacher's share of the loss, by default 0.5; the text has the rest"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        vocabulary = "vocab_size", "pad_vocab_size_multiple"
        require_positive(self, *vocabulary, "block_size", "eval_stride", "max_eval_tokens", "shuffle_buffer_tokens")
        check_limits({name: getattr(self, name) for name in (*vocabulary, "block_size")})
        if self.teacher_weight is not None:
            require(self, "teacher_weight", bool(self.teacher_name_or_path), "left out without --teacher_name_or_path")
            require(self, "teacher_weight", 0 < self.teacher_weight <= 1, "above 0 and at most 1")
        if self.model_name_or_path:
            for name in vocabulary:
                require(self, name, getattr(self, name) is None, "left out with --model_name_or_path")
            require(self, "tokenizer_name", self.tokenizer_name != BPE, "one that the saved model knows")

    def check_files(self) -> None:
        """Reads the first row of each table too, which shows a wrong column."""
        super().check_files()
        for path in given_files(self).values():
            if path.is_file() and is_table(path, self.encoding):
                next(read_table(path, [self.text_column_name], self.encoding), None)
