"""DNA and RNA, which are read base by base."""

import dataclasses
import sys
from typing import Any

from hf_longconv.common.options import described, require
from hf_longconv.data.examples import sample_rows
from hf_longconv.modalities.base import Tensors
from hf_longconv.modalities.dna_files import DnaFiles
from hf_longconv.modalities.raw_recipes import dna_recipe
from hf_longconv.modalities.recipes import small_recipe
from hf_longconv.modalities.text import TextFlags, Texts, TextTrainingFlags
from hf_longconv.training.recipes import Recipe

_ROWS_FOR_LENGTHS = 2000


@dataclasses.dataclass(kw_only=True)
class DnaFlags(TextFlags):
    """The flags for reading DNA."""

    reverse_complement: bool | None = described(None, "average over both strands of DNA; by default as in training")


@dataclasses.dataclass(kw_only=True)
class DnaTrainingFlags(TextTrainingFlags):
    """The flags for training on DNA."""

    reverse_complement: bool | None = described(None, "train on either strand of DNA at random, and predict from both")
    base_dropout: float = described(0.0, "the share of the bases that training replaces by N")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "base_dropout", 0 <= self.base_dropout < 1, "at least 0 and below 1")


class Dna(Texts):
    """Sequences of bases. A model that is trained on them has `reverse_complement`, true or false, in its config."""

    reader_class = DnaFiles
    reading_flags, training_flags = DnaFlags, DnaTrainingFlags
    recorded_flags = [*Texts.recorded_flags, "base_dropout"]
    _hide_bases: Any = None  # a `HideBases`, if training does that
    _other_strand: Any = None  # an `OtherStrand`, if both strands are read
    _is_encoded_quickly = False

    @classmethod
    def suits(cls, model: Any) -> bool:
        from hf_longconv.data.base_tokens import MOST_DNA_TOKENS, knows_only_bases
        from hf_longconv.data.saved_tokenizer import has_tokenizer, load_tokenizer

        if not super().suits(model):
            return False
        if hasattr(model.config, "reverse_complement"):
            return True
        source, is_small = model.config.name_or_path, model.config.vocab_size <= MOST_DNA_TOKENS
        return bool(is_small and source) and has_tokenizer(source) and knows_only_bases(load_tokenizer(source))

    def fresh_tokenizer(self) -> Any:
        from hf_longconv.data.base_tokens import base_tokenizer

        return base_tokenizer()

    def adapt(self, processor: Any, config: Any, splits: dict[str, Any]) -> dict[str, Any]:
        from hf_longconv.data.base_tokens import HideBases, is_base_tokenizer

        self._hide_bases = HideBases(processor, self.options.base_dropout) if self.options.base_dropout else None
        self._is_encoded_quickly = is_base_tokenizer(processor) and not self.reader.has_pairs()
        config.reverse_complement = self.choose_strands(config, processor)
        return super().adapt(processor, config, splits)

    def choose_strands(self, config: Any, tokenizer: Any) -> bool:
        """Settles whether both strands are read, by the flag or else by the model's `config`, and returns that."""
        from hf_longconv.data.base_tokens import OtherStrand

        if (both := self.options.reverse_complement) is None:
            both = getattr(config, "reverse_complement", False)
        if both and self.reader.has_pairs():
            raise ValueError("--reverse_complement is for single sequences, and not for pairs")
        self._other_strand = OtherStrand(tokenizer) if both else None
        return both

    def batch(self, processor: Any, contents: list[Any]) -> Tensors:
        from hf_longconv.data.base_tokens import encode_bases

        if not self._is_encoded_quickly:
            return super().batch(processor, contents)
        return encode_bases([sequence for (sequence,) in contents], processor.model_max_length)

    def augment(self, batch: Tensors) -> Tensors:
        if self._other_strand is not None:
            ids = batch["input_ids"]
            is_flipped = ids.new_empty(len(ids), 1).bernoulli_(0.5).bool()
            batch = {**batch, "input_ids": self._other_strand(ids, batch["attention_mask"]).where(is_flipped, ids)}
        if self._hide_bases is not None:
            batch = {**batch, "input_ids": self._hide_bases(batch["input_ids"])}
        return super().augment(batch)

    def views(self, batch: Tensors) -> list[Tensors]:
        if self._other_strand is None:
            return [batch]
        return [batch, {**batch, "input_ids": self._other_strand(batch["input_ids"], batch["attention_mask"])}]

    def default_recipe(self, rows: Any, fields: dict[str, Any]) -> Recipe:
        if fields.get("block_type", "s4") != "s4" or self.options.tokenizer_name:
            return small_recipe(len(rows))
        limit = self.options.max_seq_length or sys.maxsize
        lengths = [min(sum(map(len, row["texts"])), limit) for row in sample_rows(rows, _ROWS_FOR_LENGTHS)]
        return dna_recipe(len(rows), lengths, fields)

    def prepare_for(self, model: Any, tokenizer: Any) -> None:
        self.choose_strands(model.config, tokenizer)
