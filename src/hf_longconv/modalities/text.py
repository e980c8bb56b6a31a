"""Texts, and pairs of texts."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy

from hf_longconv.common.options import check_limits, described, require, require_positive
from hf_longconv.data import cutting
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.corpus.shards import digest
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.sequence_files import as_trained, note_capitals
from hf_longconv.data.splits import training_path
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.modalities.recipes import BYTES, WORDS, text_recipe
from hf_longconv.modalities.text_files import TextFiles
from hf_longconv.training.recipes import Recipe

_TEXTS_FOR_WORDS = 100_000
_CHARACTERS_A_WORD = 25  # at most, with its space
_NO_LIMIT = 2**24  # a `model_max_length` above this means that the tokenizer has no limit


@dataclasses.dataclass(kw_only=True)
class TextFlags:
    """The flags for reading texts."""

    text_column_name: str | None = described(None, "the column of texts; by default `text`, or the one trained on")
    text_pair_column_name: str | None = described(None, "the column of a second text, for a classifier of pairs")
    max_seq_length: int | None = described(None, "texts are cut to this many tokens, or scored in windows of so many")

    def __post_init__(self) -> None:
        require_positive(self, "max_seq_length")


@dataclasses.dataclass(kw_only=True)
class TextTrainingFlags(TextFlags):
    """The flags for training on texts."""

    text_column_name: str = described("text", "the column of texts, in any letter case")
    tokenizer_name: str | None = described(None, "a saved tokenizer, `bytes`, or `words` to train one on the data")
    token_dropout: float = described(0.0, "the share of a text's tokens that training leaves out")
    random_window: int | None = described(None, "training reads so many tokens of each text, from a random place")
    max_vocab_size: int | None = described(None, "the most tokens that `words` learns; by default 30,000")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "token_dropout", 0 <= self.token_dropout < 1, "at least 0 and below 1")
        require_positive(self, "max_vocab_size", "random_window")
        check_limits({"max_vocab_size": self.max_vocab_size})


class Texts(Modality):
    """Texts, which a tokenizer turns into ids."""

    reader: TextFiles
    reader_class, input_names = TextFiles, ["input_ids"]
    reading_flags, training_flags = TextFlags, TextTrainingFlags
    recorded_flags = ["max_seq_length", "token_dropout", "max_vocab_size", "random_window"]

    def fresh_tokenizer(self) -> Any:
        """The tokenizer of a run that names none."""
        from hf_longconv.data.byte_level import byte_tokenizer

        return byte_tokenizer()

    @functools.cached_property
    def _tokenizer(self) -> Any:
        """The tokenizer that the flags name. None if it is yet to be trained."""
        from hf_longconv.data.saved_tokenizer import load_tokenizer

        if (name := self.options.tokenizer_name or self.options.model_name_or_path) in (WORDS, BYTES):
            return None if name == WORDS else Texts.fresh_tokenizer(self)
        return load_tokenizer(name) if name else self.fresh_tokenizer()

    def check_options(self) -> None:
        if self._tokenizer is None and self.options.model_name_or_path:
            raise ValueError("--tokenizer_name words is trained on the training data, for a fresh model")
        if self._tokenizer is not None and self.options.max_vocab_size:
            raise ValueError("--max_vocab_size needs --tokenizer_name words")
        if self.options.random_window and self.reader.has_pairs():
            raise ValueError("--random_window could cut off one text of a pair; leave it out")

    def check_split(self, rows: Any, name: str) -> None:
        limit = getattr(self._tokenizer, "model_max_length", math.inf)
        if not self.options.max_seq_length and (limit > _NO_LIMIT or limit == cutting.LONGEST_UNCUT_TEXT):
            cutting.refuse_huge_texts(rows, name)

    def make_processor(self, splits: dict[str, Any], model_type: str, edition: int) -> Any:
        from hf_longconv.data.words import train_words

        options, tokenizer = self.options, self._tokenizer
        if tokenizer is None:
            if "train" not in splits:
                raise ValueError("--tokenizer_name words is trained on the training data, and there is none")
            read = _CHARACTERS_A_WORD * options.max_seq_length if options.max_seq_length and edition > 1 else None
            batches = sample_rows(splits["train"], _TEXTS_FOR_WORDS).select_columns("texts").iter(16)
            starts = (text[:read] for batch in batches for texts in batch["texts"] for text in texts)
            tokenizer = train_words(starts, options.max_vocab_size)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        own_limit = cutting.LONGEST_UNCUT_TEXT if options.uncut else tokenizer.model_max_length
        tokenizer.model_max_length = options.max_seq_length or own_limit
        if "train" in splits:
            note_capitals(tokenizer, (path := training_path(options)) is not None and self.reader.holds_sequences(path))
        # `predict` reads the same columns.
        tokenizer.init_kwargs["text_columns"] = [options.text_column_name, options.text_pair_column_name]
        return tokenizer

    def renew_processor(self, processor: Any, rows: Any) -> list[str]:
        is_cut = not self.options.max_seq_length and processor.model_max_length < cutting.LONGEST_UNCUT_TEXT
        cut = f"its cut to {processor.model_max_length:,} tokens, which --uncut lifts"
        return [] if self.options.tokenizer_name else ["its tokenizer", *[cut] * is_cut]

    def config_fields(self, processor: Any, model_type: str) -> dict[str, Any]:
        return {"vocab_size": len(processor), "pad_token_id": processor.pad_token_id}

    def adapt(self, processor: Any, config: Any, splits: dict[str, Any]) -> dict[str, Any]:
        from tokenizers.processors import TemplateProcessing

        if config.pair_head:
            self._require_pairs("`pair_head`")
            names = ["input_ids", "token_type_ids", "attention_mask"]
            processor.model_input_names = processor.init_kwargs["model_input_names"] = names
        elif self.reader.has_pairs() and not processor.num_special_tokens_to_add(pair=True):
            end = processor.eos_token  # a separator, or nothing would show where the first text ends
            template = TemplateProcessing("$A", ["$A", end, "$B:1"], [(end, processor.eos_token_id)])
            processor.backend_tokenizer.post_processor = template
        for split, rows in splits.items():
            cutting.warn_of_cut_texts(processor, rows, split)
        return {"tokenizer_checksum": digest(sorted(processor.get_vocab().items()))}

    def _require_pairs(self, subject: str) -> None:
        if not self.reader.has_pairs():
            raise ValueError(f"{subject} compares two texts; name the second with --text_pair_column_name")

    def batch(self, processor: Any, contents: list[Any]) -> Tensors:
        limit = processor.model_max_length
        rows = ([as_trained(processor, cutting.shortened(processor, x, limit)) for x in row] for row in contents)
        padded = processor(*map(list, zip(*rows, strict=True)), padding=True, truncation=True)
        return {name: _as_tensor([row or [0] for row in ids]) for name, ids in padded.items()}  # all may be empty

    def augment(self, batch: Tensors) -> Tensors:
        if self.options.random_window:
            batch = _random_windows(batch, self.options.random_window)
        if not (rate := self.options.token_dropout):
            return batch
        mask = batch["attention_mask"]
        return {**batch, "attention_mask": mask * (mask.new_empty(mask.shape).float().uniform_() >= rate)}

    def default_recipe(self, rows: Any, fields: dict[str, Any]) -> Recipe:
        return text_recipe(self.options, rows, fields)

    def prepare_for(self, model: Any, tokenizer: Any) -> None:
        """Takes over what a saved model says of how it reads, once its columns are known."""

    def encode_file(self, model: Any, source: str, path: Path) -> Iterator[tuple[dict[str, Any], Tensors]]:
        from hf_longconv.data.saved_tokenizer import load_tokenizer

        tokenizer, cut = load_tokenizer(source), 0
        self.reader.use_trained_columns(tokenizer.init_kwargs.get("text_columns"), path)
        if getattr(model.config, "pair_head", False):
            self._require_pairs(source)
        self.prepare_for(model, tokenizer)
        positions = getattr(model.config, "max_position_embeddings", math.inf)
        limit = self.options.max_seq_length or min(tokenizer.model_max_length, positions)
        truncation = {"truncation": True, "max_length": limit} if limit <= _NO_LIMIT else {}
        for place, texts, _, record in self.reader.read_unlabelled(path):
            if not truncation and sum(map(len, texts)) > cutting.LONGEST_UNCUT_TEXT:
                raise ValueError(f"{place} has over {cutting.LONGEST_UNCUT_TEXT:,} characters; pass --max_seq_length")
            parts = [cutting.shortened(tokenizer, text, limit) for text in texts]
            encoded = tokenizer(
                *(as_trained(tokenizer, part) for part in parts), **truncation, return_attention_mask=True
            )
            if place == str(path) and plain_suffix(place) != ".txt":
                _refuse_unknown_tokens(encoded.input_ids, tokenizer.unk_token_id, place)
            cut += parts != texts or bool(encoded.encodings and encoded.encodings[0].overflowing)
            yield record, {name: _as_tensor(ids or [0]) for name, ids in encoded.items()}
        if cut and not self.options.max_seq_length:
            message = f"{cut:,} of the texts had to be cut to the model's {limit:,} tokens; --max_seq_length sets that"
            warnings.warn(message, stacklevel=1)


def _refuse_unknown_tokens(ids: list[Any], unknown: int | None, place: str) -> None:
    if 2 * ids.count(unknown) > len(ids):
        raise ValueError(f"{place} is not a table, nor a text for this model: most of its tokens are unknown")


def _random_windows(batch: Tensors, size: int) -> Tensors:
    """Cuts each row to `size` of its tokens, from a random place. The padding may be on either side."""
    import torch

    mask = batch["attention_mask"]
    if mask.shape[1] <= size:
        return batch
    choices = (mask.sum(1) - size).clamp(min=0) + 1
    starts = mask.argmax(1) + (torch.rand(len(mask)) * choices).long()
    columns = starts.clamp(max=mask.shape[1] - size)[:, None] + torch.arange(size)
    return {name: rows if name == "labels" else rows.gather(1, columns) for name, rows in batch.items()}


def _as_tensor(ids: list[Any]) -> Any:
    """Makes a tensor of ids.

    It goes through numpy: the tokenizer's own tensors take far longer, and would keep the GIL from the training thread.
    """
    import torch

    return torch.from_numpy(numpy.array(ids, numpy.int64))
