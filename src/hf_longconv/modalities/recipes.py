"""The default recipes for texts, and for any input that has none of its own. `raw_recipes.py` has the others."""

import math
import statistics
from typing import Any

from hf_longconv.data.examples import sample_rows
from hf_longconv.training.recipes import Recipe, clamped, lasting

WORDS, BYTES = "words", "bytes"  # the two values of `--tokenizer_name` that name no saved tokenizer
_MANY_CLASSES, _SHORT_TEXT = 10, 200  # the second is a mean, in characters


def small_recipe(rows: int) -> Recipe:
    """Returns the flags of a small bidirectional model, for so many training `rows`."""
    return {"hidden_size": 32, "learning_rate": 0.01} | lasting(clamped(300, rows / 8, 3000)) | {"bidirectional": True}


def text_recipe(options: Any, rows: Any, fields: dict[str, Any]) -> Recipe:
    """Chooses a detector of phrases for short texts in many classes, and otherwise a model of weighted words."""
    if options.tokenizer_name == BYTES or fields.get("block_type", "s4") != "s4":
        return small_recipe(len(rows))
    sample = sample_rows(rows, 2000)
    labels = sample["labels"][:]
    classes = len({label for row in labels for label in row})
    characters = max(1, statistics.mean(sum(map(len, row["texts"])) for row in sample))
    has_one_class = options.problem_type in (None, "single_label_classification")
    has_one_class &= all(len(row) == 1 for row in labels)
    suits_phrases = has_one_class and classes >= _MANY_CLASSES and characters <= _SHORT_TEXT
    if suits_phrases and not options.text_pair_column_name and fields.get("pooling") != "sublinear":
        model, steps = _phrase_detector(len(rows))
        if options.tokenizer_name in (None, WORDS):  # rare words then share their parts with common ones
            model["max_vocab_size"] = clamped(1000, len(rows) / 10, 30_000)
    else:
        model, steps = _weighted_words(len(rows), classes, characters, fields)
    recipe: Recipe = {"tokenizer_name": WORDS, "max_seq_length": 2048}
    recipe |= {"num_hidden_layers": 1, "bidirectional": True, "kernel_length": 64} | model
    recipe["validation_split_percentage"] = 5 if len(rows) >= 1500 else 10
    # A few held-out rows would pick a checkpoint by chance, and the last is usually the best.
    return recipe | lasting(steps, evaluations=clamped(1, len(rows) / 5000, 6))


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
