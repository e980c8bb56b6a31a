"""Builds a language-modelling task: its corpus, its tokenizer and its model."""

import functools
import itertools
import math
import warnings
from typing import Any

import numpy
from transformers import GPT2Config

from hf_longconv.data.base_tokens import knows_only_bases
from hf_longconv.data.bases import checked_dna
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.data.corpus.bpe import train_bpe
from hf_longconv.data.corpus.encoding import Encoder
from hf_longconv.data.corpus.shards import Corpus
from hf_longconv.data.corpus.source import open_splits
from hf_longconv.data.corpus.stream import TokenStream, stream_checksum
from hf_longconv.data.corpus.tokens import Blocks, Windows, check_fills_a_block, tokenize
from hf_longconv.data.saved_tokenizer import GPT2_TOKENIZER, load_tokenizer
from hf_longconv.data.sequence_files import note_capitals
from hf_longconv.data.tables import Conversation
from hf_longconv.tasks.language.models import fresh_model, make_config, saved_model
from hf_longconv.tasks.language.options import BPE, BYTES, LanguageModeling
from hf_longconv.tasks.language.task import LanguageTask, collate
from hf_longconv.tasks.language.teacher import Teacher
from hf_longconv.training.recipes import FINE_TUNING, Recipe, clamped, lasting
from hf_longconv.training.task import EDITION, Fields

_BPE_SIZE = 8192
_CHECKED_PIECES = 20
_TEACHER_WEIGHT = 0.5
LANGUAGE_BLOCK: Recipe = {"block_type": "gated", "norm_type": "rms", "mlp_type": "swiglu", "kernel_init": "local"}

_MOST_READ_AS_BYTES = 10**7
_OF_BUTTERFLY_SHAPES = {
    "hidden_size",
    "n_embd",
    "intermediate_size",
    "n_inner",
    "butterfly_block_size",
    "butterfly_rank",
}


def default_recipe(options: LanguageModeling, fields: Fields, output_dir: str) -> Recipe:
    """Chooses the tokenizer, the model's size and the run's length from the amount of text."""
    corpora, _, streams = open_splits(options, output_dir)
    recipe: Recipe
    characters = in_sequences = 0
    for piece in next(iter(corpora.values())).read():
        in_sequences += len(piece.text) * (piece.text.isascii() and " " not in piece.text)
        if (characters := characters + len(piece.text)) >= _MOST_READ_AS_BYTES:
            break
    if characters >= _MOST_READ_AS_BYTES and streams:
        width, depth, recipe = 512, 8, {"block_size": 1024, "global_batch_size": 64, "max_eval_tokens": 2**20}
        recipe |= lasting(20_000, evaluations=20)
    elif characters >= _MOST_READ_AS_BYTES:
        width, depth, recipe = 256, 6, {"block_size": 512, "num_train_epochs": 1, "eval_steps": 1000}
    else:
        block = clamped(16, characters / 64, 256)
        width, depth, recipe = 128, 4, {"block_size": block} | lasting(clamped(100, 3 * characters / 4096, 1200))
    recipe["max_grad_norm"] = 1
    if options.model_name_or_path:
        return recipe | FINE_TUNING
    has_no_words = 2 * in_sequences > characters  # as DNA or proteins, where BPE finds little
    recipe["tokenizer_name"] = BYTES if width == 128 or has_no_words else BPE
    recipe |= {"learning_rate": 0.384 / width, "weight_decay": 0.1}
    if options.model_type not in (None, "longconv"):
        sizes: Recipe = {"n_embd": width, "n_layer": depth, "n_head": 4}
        recipe["initializer_range"] = _deviation(fields.get("n_embd") or fields.get("hidden_size") or width)
        if options.model_type == "butterfly_gpt2":
            recipe["butterfly_learning_rate"] = round(3 * recipe["learning_rate"], 6)
            if _OF_BUTTERFLY_SHAPES.isdisjoint(fields):
                recipe |= {"butterfly_block_size": width // 8, "butterfly_rank": width // 32}
        return recipe | {name: sizes[name] for name in sizes.keys() - map(GPT2Config.attribute_map.get, fields)}
    recipe |= {"hidden_size": width, "num_hidden_layers": depth}
    if fields.get("block_type", "gated") != "gated":
        return recipe
    if fields.get("attention_layers") != []:  # in the place of a gated block, attention would cost bits per byte
        recipe["num_hidden_layers"] += 1
    return recipe | language_model_fields(width, fields.get("num_hidden_layers") or recipe["num_hidden_layers"])


def language_model_fields(width: int, depth: int) -> Recipe:
    """The default model of a given size: gated blocks, and one layer of attention, with which it can look things up."""
    attention_layers = [(depth + 1) // 2] if depth > 1 else []  # it needs a convolution before it
    return LANGUAGE_BLOCK | {"attention_layers": attention_layers, "initializer_range": _deviation(width)}


def _deviation(width: int) -> float:
    """The size of fresh weights. GPT-2's 0.02 is too small for a narrow model."""
    return round(0.05 * math.sqrt(128 / width), 3)


def build(
    options: LanguageModeling,
    fields: Fields,
    trains: bool = True,
    output_dir: str | None = None,
    edition: int = EDITION,
) -> LanguageTask:
    """Reads the data and makes the model."""
    config, block_size = make_config(options, fields)  # a bad field must show before the data is read
    stride = options.eval_stride or block_size
    if stride > block_size:
        raise ValueError(f"--eval_stride {stride} is above the block size, {block_size}, and would skip tokens")
    corpora, name, streams = open_splits(options, output_dir, edition)
    tokenizer = _tokenizer(options, corpora.get("train"), edition)
    if tokenizer.chat_template and _holds_conversations(next(iter(corpora.values()))):
        warnings.warn("turns are read as lines of `role: content`, and not by the chat template", stacklevel=1)
    for corpus in corpora.values() if edition > 1 and knows_only_bases(tokenizer) else ():
        for piece in itertools.islice(corpus.read(), _CHECKED_PIECES):
            checked_dna(piece.text, corpus.name)
    if options.model_name_or_path:
        model = saved_model(options.model_name_or_path, config, tokenizer)
    else:
        model = fresh_model(config, tokenizer, options)
    teacher = None
    if trains and options.teacher_name_or_path:
        teacher = Teacher(
            options.teacher_name_or_path, tokenizer, block_size, options.teacher_weight or _TEACHER_WEIGHT
        )

    reading = [f"The {split} data is {corpus.describe()}." for split, corpus in corpora.items()]
    if "train" in corpora and trains:
        note_capitals(tokenizer, corpora["train"].shards.is_in_capitals())
    encoder, training = Encoder(tokenizer), corpora.pop("train", None)
    facts: dict[str, Any] = {"model_name_or_path": options.model_name_or_path, "tokenizer_checksum": encoder.checksum}
    facts |= {"block_size": block_size, "eval_stride": stride, "max_eval_tokens": options.max_eval_tokens}
    facts |= {"teacher_name_or_path": options.teacher_name_or_path, "teacher_weight": options.teacher_weight}
    splits: dict[str, Any] = {}
    if trains and training and streams:
        splits["train"] = TokenStream(training, encoder, block_size, options.shuffle_buffer_tokens)
        facts |= {"streaming": True, "shuffle_buffer_tokens": options.shuffle_buffer_tokens}
        facts["train_data_checksum"] = stream_checksum(training)
        if edition == 1:
            facts |= {"whole_data_checksum": facts["train_data_checksum"], "train_data_checksum": training.checksum()}
    elif trains and training:
        tokens = tokenize(training, encoder)
        check_fills_a_block(training.name, tokens.count, block_size)
        splits["train"] = Blocks(tokens, block_size)
        facts |= {"streaming": False, "train_data_checksum": tokens.checksum, "train_tokens": tokens.count}
    for split, corpus in corpora.items():
        splits[split] = Windows(tokenize(corpus, encoder, options.max_eval_tokens), block_size, stride)
    if "validation" in splits:
        facts["validation_data_checksum"] = splits["validation"].tokens.checksum
    held_out = {split: splits[split].tokens.frequencies(len(tokenizer)) for split in corpora}
    # The unigram baseline counts the training tokens. A stream cannot be counted in advance, and `--max_steps 0` has
    # no training tokens, so both count the scored text.
    counted = splits["train"].tokens.frequencies(len(tokenizer)) if isinstance(splits.get("train"), Blocks) else None
    return LanguageTask(
        unigram_losses={split: _unigram_loss(scored, counted) for split, scored in held_out.items()},
        teacher=teacher,
        reading=reading,
        model=model,
        options=options,
        processor=tokenizer,
        splits=splits,
        collate=collate,
        main_metric="loss",
        greater_is_better=False,
        data_name=name,
        dataset_id=options.dataset_name,
        facts=facts,
        tokens_a_row=block_size,
        rebuild=functools.partial(build, options, fields, trains, output_dir),
    )


def _unigram_loss(scored: numpy.ndarray, trained: numpy.ndarray | None) -> float:
    """The loss of guessing each token by its count in the `trained` data, plus one. Both are counts by token."""
    counts = 1 + (scored if trained is None else trained)
    return float(-scored @ numpy.log(counts / counts.sum()) / scored.sum())


def _holds_conversations(corpus: Corpus) -> bool:
    return any(isinstance(piece.text, Conversation) for piece in itertools.islice(corpus.read(), 1))


def _tokenizer(options: LanguageModeling, training: Corpus | None, edition: int) -> Any:
    if options.tokenizer_name == BYTES:
        return byte_tokenizer()
    if options.tokenizer_name != BPE:
        return load_tokenizer(options.tokenizer_name or options.model_name_or_path or GPT2_TOKENIZER)
    if training is None:
        raise ValueError("--tokenizer_name bpe is trained on the training data, and there is none")
    return train_bpe(training, options.vocab_size or _BPE_SIZE, cuts_long_words=edition > 1)
