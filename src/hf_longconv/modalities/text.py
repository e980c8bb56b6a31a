"""Texts, and pairs of texts."""

import dataclasses
import functools
import io
import math
import statistics
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy

from hf_longconv.common.options import check_limits, described, require, require_positive
from hf_longconv.data import class_files, cutting
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.corpus.folders import list_files
from hf_longconv.data.corpus.plain_text import read_pieces
from hf_longconv.data.corpus.shards import digest
from hf_longconv.data.examples import Example, sample_rows
from hf_longconv.data.other_kinds import refuse_binary
from hf_longconv.data.sequence_files import SequenceFields, as_trained, is_sequence_file, note_capitals
from hf_longconv.data.splits import SPLITS, files_in_folder, training_path
from hf_longconv.data.tables import Row, is_table, read_table, text_of
from hf_longconv.data.text_files import START, TextReader
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.training.recipes import Recipe, clamped, lasting

WORDS, BYTES = "words", "bytes"
_TEXTS_FOR_WORDS = 100_000
_CHARACTERS_A_WORD = 25  # at most, with its space
_MANY_CLASSES, _SHORT_TEXT = 10, 200  # the second is a mean, in characters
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
    """Texts in tables or in files of their own. An example's content is a list of one or two texts."""

    plural, column, input_names = "texts", "texts", ["input_ids"]
    reading_flags, training_flags = TextFlags, TextTrainingFlags
    recorded_flags = ["max_seq_length", "token_dropout", "max_vocab_size", "random_window"]

    def suffixes(self) -> Collection[str]:
        return [".txt"]

    def columns(self) -> list[str]:
        return [self.options.text_column_name or "text", *filter(None, [self.options.text_pair_column_name])]

    def has_pairs(self) -> bool:
        """Whether each example is two texts."""
        return len(self.columns()) == 2

    def from_file(self, content: bytes, name: str) -> list[str]:
        refuse_binary(name, content)
        return ["".join(TextReader(io.BytesIO(content), name, self.options.encoding))]

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> list[str]:
        return [text_of(cell, place) for cell in cells]

    def feature(self) -> Any:
        import datasets

        return datasets.List(datasets.Value("string"))

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]] | None:
        try:
            return root.resolve().name, files_in_folder(root)
        except FileNotFoundError:
            has_splits = any((root / split).exists() for split in SPLITS)
            if has_splits or not class_files.holds_sequence_files(root, self.options.encoding):
                raise
        return root.resolve().name, {"train": [root]}

    def describe_source(self, path: Path) -> str:
        if class_files.holds_sequence_files(path, self.options.encoding):
            return "the label from the name of each file, or of its folder"
        if path.is_file() and is_sequence_file(path, self.options.encoding):
            return "the label from the last field of each record's header"
        return super().describe_source(path)

    def read_labelled(self, path: Path) -> Iterator[Example]:
        if class_files.holds_sequence_files(path, self.options.encoding):
            return self._from_sequences(class_files.read_class_files(path, self.options.encoding), path)
        return super().read_labelled(path)

    def read_unlabelled(self, path: Path) -> Iterator[Example]:
        if path.is_file() and class_files.holds_sequence_files(path, self.options.encoding):  # an archive
            return self._from_sequences(class_files.read_sequence_files(path, self.options.encoding), path)
        return super().read_unlabelled(path)

    def _from_sequences(self, examples: Iterator[Example], path: Path) -> Iterator[Example]:
        if self.has_pairs():
            raise ValueError(f"{path} holds single sequences, and no pairs")
        return (x._replace(content=self.from_cells(x.content, x.place, path)) for x in examples)

    def unlabelled_files(self, folder: Path) -> Iterable[Path]:
        return map(Path, list_files(folder))

    def read_whole_file(self, file: Path, is_named: bool) -> list[str] | None:
        if is_table(file, self.options.encoding):
            return None
        if is_named and self._has_columns(file, self.columns(), self.columns() != ["text"]):
            return None
        return ["".join(piece for piece, _ in read_pieces(file, self.options.encoding, START, False))]

    def _has_columns(self, file: Path, columns: list[str], must: bool = False) -> bool:
        try:
            return any(read_table(file, columns, self.options.encoding))
        except ValueError:
            if must:
                raise
            return False

    def record_of(self, row: Row, file: Path) -> dict[str, Any]:
        is_sequence = isinstance(row.record, SequenceFields)  # which may be a chromosome
        return {"id": row.record["id"]} if is_sequence else row.record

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
        if self.options.random_window and self.has_pairs():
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
            note_capitals(tokenizer, (path := training_path(options)) is not None and self._holds_sequences(path))
        # `predict` reads the same columns.
        tokenizer.init_kwargs["text_columns"] = [options.text_column_name, options.text_pair_column_name]
        return tokenizer

    def _holds_sequences(self, path: Path) -> bool:
        encoding = self.options.encoding
        return class_files.holds_sequence_files(path, encoding) or (path.is_file() and is_sequence_file(path, encoding))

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
        elif self.has_pairs() and not processor.num_special_tokens_to_add(pair=True):
            end = processor.eos_token  # a separator, or nothing would show where the first text ends
            template = TemplateProcessing("$A", ["$A", end, "$B:1"], [(end, processor.eos_token_id)])
            processor.backend_tokenizer.post_processor = template
        for split, rows in splits.items():
            cutting.warn_of_cut_texts(processor, rows, split)
        return {"tokenizer_checksum": digest(sorted(processor.get_vocab().items()))}

    def _require_pairs(self, subject: str) -> None:
        if not self.has_pairs():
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
        """Chooses a detector of phrases for short texts in many classes, and otherwise a model of weighted words."""
        if self.options.tokenizer_name == BYTES or fields.get("block_type", "s4") != "s4":
            return super().default_recipe(rows, fields)
        sample = sample_rows(rows, 2000)
        labels = sample["labels"][:]
        classes = len({label for row in labels for label in row})
        characters = max(1, statistics.mean(sum(map(len, row["texts"])) for row in sample))
        has_one_class = self.options.problem_type in (None, "single_label_classification")
        has_one_class &= all(len(row) == 1 for row in labels)
        suits_phrases = has_one_class and classes >= _MANY_CLASSES and characters <= _SHORT_TEXT
        if suits_phrases and not self.has_pairs() and fields.get("pooling") != "sublinear":
            model, steps = _phrase_detector(len(rows))
            if self.options.tokenizer_name in (None, WORDS):  # rare words then share their parts with common ones
                model["max_vocab_size"] = clamped(1000, len(rows) / 10, 30_000)
        else:
            model, steps = _weighted_words(len(rows), classes, characters, fields)
        recipe: Recipe = {"tokenizer_name": WORDS, "max_seq_length": 2048}
        recipe |= {"num_hidden_layers": 1, "bidirectional": True, "kernel_length": 64} | model
        recipe["validation_split_percentage"] = 5 if len(rows) >= 1500 else 10
        # A few held-out rows would pick a checkpoint by chance, and the last is usually the best.
        return recipe | lasting(steps, evaluations=clamped(1, len(rows) / 5000, 6))

    def use_trained_columns(self, trained: list[Any] | None, path: Path) -> None:
        """Reads the columns that the model was `trained` on, unless flags name others.

        A model of single texts falls back on `text` if the file lacks its column.
        """
        first, second = trained or ("text", None)
        if second or first == "text" or self._has_columns(Path(list_files(path)[0]), [first]):
            self.options.text_column_name = self.options.text_column_name or first
            self.options.text_pair_column_name = self.options.text_pair_column_name or second

    def prepare_for(self, model: Any, tokenizer: Any) -> None:
        """Takes over what a saved model says of how it reads, once its columns are known."""

    def encode_file(self, model: Any, source: str, path: Path) -> Iterator[tuple[dict[str, Any], Tensors]]:
        from hf_longconv.data.saved_tokenizer import load_tokenizer

        tokenizer, cut = load_tokenizer(source), 0
        self.use_trained_columns(tokenizer.init_kwargs.get("text_columns"), path)
        if getattr(model.config, "pair_head", False):
            self._require_pairs(source)
        self.prepare_for(model, tokenizer)
        positions = getattr(model.config, "max_position_embeddings", math.inf)
        limit = self.options.max_seq_length or min(tokenizer.model_max_length, positions)
        truncation = {"truncation": True, "max_length": limit} if limit <= _NO_LIMIT else {}
        for place, texts, _, record in self.read_unlabelled(path):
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


def _phrase_detector(rows: int) -> tuple[Recipe, int]:
    """The flags and steps of a wide convolution, pooled by the maximum. Heavy dropout lets little data train it."""
    recipe: Recipe = {"hidden_size": 256, "pooling": "max", "kernel_init": "local", "initializer_range": 0.1}
    recipe |= {"token_dropout": 0.1, "embedding_dropout": 0.4, "hidden_dropout": 0.1}
    recipe |= {"learning_rate": 0.003, "kernel_learning_rate": 0.003, "embedding_learning_rate": 0.03}
    return recipe | {"per_device_train_batch_size": 64}, max(min(200 + rows // 8, 3000), rows // 32)


def _weighted_words(rows: int, classes: int, characters: float, fields: dict[str, Any]) -> tuple[Recipe, int]:
    """The flags and steps of what is in effect a linear model of words and their pairs, which little data can train.

    The model's one convolution block gets a low learning rate, and the embeddings a high one.
    """
    steps = 110 + rows // 16
    recipe: Recipe = {"pooling": "sublinear", "final_norm": False, "layer_norm_eps": 0.01}
    recipe |= {"hidden_size": 16 if classes <= 2 else 32 if classes <= 32 else 64}
    recipe |= {"initializer_range": 0.003, "token_dropout": 0.1 if rows >= 10_000 else 0}
    if fields.get("bidirectional", True) and not fields.get("pair_head"):
        recipe["bigram_buckets"] = clamped(1000, rows * characters / 10, 2**19)
    rate = min(max(3e-5, 2e-9 * rows), 1e-3)
    # A word gets more updates in a longer run, and fewer if the texts are short.
    word_rate = min(0.6, 140 / math.sqrt(steps**0.85 * min(characters, 1300) / 2))
    recipe |= {"learning_rate": f"{rate:.2g}", "kernel_learning_rate": f"{min(4 * rate, 1e-3):.2g}"}
    return recipe | {"embedding_learning_rate": f"{word_rate:.2g}"}, steps


def _as_tensor(ids: list[Any]) -> Any:
    """Makes a tensor of ids.

    It goes through numpy: the tokenizer's own tensors take far longer, and would keep the GIL from the training thread.
    """
    import torch

    return torch.from_numpy(numpy.array(ids, numpy.int64))
