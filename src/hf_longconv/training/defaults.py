"""The recipes of `hf-longconv train` when it is given none. Each follows the size of the data."""

import math
import statistics
from typing import Any

from datasets import Dataset
from transformers import GPT2Config

from hf_longconv.data.corpus.source import open_splits
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.labelled import load_splits
from hf_longconv.data.labels import REGRESSION, infer_labels, number_of
from hf_longconv.data.series.csv_series import read_series
from hf_longconv.data.series.fmri import read_splits
from hf_longconv.data.series.season import season_of
from hf_longconv.data.words import WORDS
from hf_longconv.models.forecasting.configuration import LongConvForecastConfig
from hf_longconv.training.classification import Classification
from hf_longconv.training.fmri import FMRI
from hf_longconv.training.forecasting.build import Forecasting, split_ends
from hf_longconv.training.language import LanguageModeling
from hf_longconv.training.language.options import BPE, BYTES

Recipe = dict[str, Any]

LANGUAGE_BLOCK: Recipe = {"block_type": "gated", "norm_type": "rms", "mlp_type": "swiglu", "kernel_init": "local"}

_FINE_TUNING = {"learning_rate": 2e-4, "kernel_learning_rate": 2e-4, "max_grad_norm": 1}
_MOST_READ_AS_BYTES = 10**7
_MOST_SERIES_A_ROW = 8


def _between(least: int, wanted: float, most: int) -> int:
    return max(least, min(round(wanted), most))


def _lasting(steps: int, evaluations: int = 6) -> Recipe:
    return {"max_steps": steps, "eval_steps": math.ceil(steps / evaluations), "logging_steps": math.ceil(steps / 30)}


def classification(options: Classification, fields: dict[str, Any], edition: int) -> Recipe:
    if options.model_name_or_path:
        return _FINE_TUNING
    rows = sample_rows(next(iter(load_splits(options, None, is_cut=True).data.values())), options.max_train_samples)
    recipe: Recipe = {"per_device_train_batch_size": 32, "kernels_per_feature": 1}
    if not options.has_images or options.model_type == "longconv":
        recipe |= _target_scaling(rows["labels"][:], options.problem_type)
    if options.task == "text" and options.tokenizer_name != "bytes" and fields.get("block_type", "s4") == "s4":
        return recipe | _weighted_words(rows, fields)
    recipe |= {"hidden_size": 32, "learning_rate": 0.01} | _lasting(_between(300, len(rows) / 8, 3000))
    if options.has_images and options.model_type != "longconv":
        return recipe | {"model_type": "longconv_image"}
    return recipe | {"bidirectional": True}


def _target_scaling(labels: list[Any], problem_type: str | None) -> Recipe:
    if infer_labels({"train": labels}, problem_type, None).problem_type != REGRESSION:
        return {}
    targets = [number_of(target) for row in labels for target in row]
    return {"target_mean": statistics.fmean(targets), "target_scale": statistics.pstdev(targets) or 1}


def _weighted_words(rows: Dataset, fields: dict[str, Any]) -> Recipe:
    """It starts as a linear model of words and their pairs, which little data can train. Its block learns slowly."""
    sample = sample_rows(rows, 2000)
    classes = len({label for labels in sample["labels"][:] for label in labels})
    characters = max(1, statistics.mean(sum(map(len, row["texts"])) for row in sample))
    steps = 110 + len(rows) // 16
    recipe: Recipe = {"tokenizer_name": WORDS, "max_seq_length": 2048, "pooling": "sublinear", "final_norm": False}
    recipe |= {"num_hidden_layers": 1, "bidirectional": True, "kernel_length": 64, "layer_norm_eps": 0.01}
    recipe |= {"hidden_size": 16 if classes <= 2 else 32 if classes <= 32 else 64}
    recipe |= {"initializer_range": 0.003, "token_dropout": 0.1 if len(rows) >= 10_000 else 0}
    if fields.get("bidirectional", True) and not fields.get("pair_head"):
        recipe["bigram_buckets"] = _between(1000, len(rows) * characters / 10, 2**19)
    rate = min(max(3e-5, 2e-9 * len(rows)), 1e-3)
    # A word gets more updates in a longer run, and fewer if the texts are short.
    word_rate = min(0.6, 140 / math.sqrt(steps**0.85 * min(characters, 1300) / 2))
    rates = {"learning_rate": rate, "kernel_learning_rate": min(4 * rate, 1e-3), "embedding_learning_rate": word_rate}
    recipe |= {name: f"{value:.2g}" for name, value in rates.items()}
    recipe["validation_split_percentage"] = 5 if len(rows) >= 1500 else 10
    # A few held-out rows would pick a checkpoint by chance, and the last is usually the best.
    return recipe | _lasting(steps, evaluations=_between(1, len(rows) / 5000, 6))


def language_modeling(
    options: LanguageModeling, fields: dict[str, Any], edition: int, output_dir: str | None = None
) -> Recipe:
    corpora, _, streams = open_splits(options, output_dir)
    recipe: Recipe
    characters = in_sequences = 0
    for piece in next(iter(corpora.values())).read():
        in_sequences += len(piece.text) * (piece.text.isascii() and " " not in piece.text)
        if (characters := characters + len(piece.text)) >= _MOST_READ_AS_BYTES:
            break
    if characters >= _MOST_READ_AS_BYTES and streams:
        width, depth, recipe = 512, 8, {"block_size": 1024, "global_batch_size": 64, "max_eval_tokens": 2**20}
        recipe |= _lasting(20_000, evaluations=20)
    elif characters >= _MOST_READ_AS_BYTES:
        width, depth, recipe = 256, 6, {"block_size": 512, "num_train_epochs": 1, "eval_steps": 1000}
    else:
        block = _between(16, characters / 64, 256)
        width, depth, recipe = 128, 4, {"block_size": block} | _lasting(_between(100, 3 * characters / 4096, 1200))
    recipe["max_grad_norm"] = 1
    if options.model_name_or_path:
        return recipe | _FINE_TUNING
    has_no_words = 2 * in_sequences > characters and edition > 1  # as DNA or proteins, where BPE finds little
    recipe |= {
        "tokenizer_name": BYTES if width == 128 or has_no_words else BPE,
        "learning_rate": 0.384 / width,
        "weight_decay": 0.1,
    }
    if options.model_type not in (None, "longconv"):
        sizes = {"n_embd": width, "n_layer": depth, "n_head": 4}
        return recipe | {name: sizes[name] for name in sizes.keys() - map(GPT2Config.attribute_map.get, fields)}
    recipe |= {"hidden_size": width, "num_hidden_layers": depth}
    if fields.get("block_type", "gated") != "gated":
        return recipe
    return recipe | LANGUAGE_BLOCK | {"initializer_range": round(0.05 * math.sqrt(128 / width), 3)}


def forecasting(options: Forecasting, fields: dict[str, Any], edition: int) -> Recipe:
    horizon = fields.get("prediction_length", LongConvForecastConfig.prediction_length)
    series = read_series(options, horizon)
    batch: Recipe = {}
    if len(series.names) > _MOST_SERIES_A_ROW and edition > 1:
        batch = {"sample_series": True, "per_device_train_batch_size": 32 * _MOST_SERIES_A_ROW}
    if options.model_name_or_path:
        return _FINE_TUNING | batch | _lasting(300)
    steps = split_ends(options, len(series.values), horizon)[0]
    context = max(4 * season_of(series, steps), min(2 * horizon, 168), 24)
    recipe = {"context_length": max(1, min(context, (steps - horizon) // 3)), "scaling": "last"}
    recipe |= {"hidden_size": 16, "num_hidden_layers": 2, "kernels_per_feature": 1, "learning_rate": 3e-3}
    return recipe | {"weight_decay": 0.01, "per_device_train_batch_size": 32} | batch | _lasting(600)


def fmri(options: FMRI, fields: dict[str, Any], edition: int) -> Recipe:
    if options.model_name_or_path:
        return _FINE_TUNING | _lasting(300)
    runs = next(iter(read_splits(options, with_events=options.stage == "downstream").values()))
    points, networks = sum(len(run.values) for run in runs), runs[0].values.shape[1]
    length = min(100, max(2, min(len(run.values) for run in runs) // 2))
    width = _between(32, 2 ** round(math.log2(max(networks, points**0.5))), 768)
    recipe = {"hidden_size": width, "num_hidden_layers": 2, "max_position_embeddings": length, "kernel_length": length}
    return (
        recipe | {"learning_rate": 3e-3, "per_device_train_batch_size": 32} | _lasting(_between(300, points / 32, 5000))
    )
