"""The tasks of `train`, `predict` and `embed`.

Each is a package of three modules or more. `options` has its flags, and imports nothing heavy. `build` has `build` and
`default_recipe`, for training. `apply` has `predict`, `embed` and `files_read`, for a saved model.
"""

import importlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from hf_longconv.data.sources import RunSource, SeriesSource
from hf_longconv.modalities import MODALITIES
from hf_longconv.tasks.classification.options import Classification, Reading
from hf_longconv.tasks.classification.recognition import implied_flags
from hf_longconv.tasks.fmri.options import FMRI
from hf_longconv.tasks.forecasting.options import Forecasting
from hf_longconv.tasks.language.options import LanguageModeling
from hf_longconv.tasks.tagging.options import UNUSED_FIELDS, TaggerReading, Tagging, is_tagger

_OF_REGRESSORS = ("target_mean", "target_scale")
_OF_TOKENS = ("bigram_buckets", "tie_word_embeddings", "embedding_learning_rate")


class TaskEntry(NamedTuple):
    """What the commands know of a task before they import it."""

    package: str
    description: str
    options: type  # a dataclass of the flags of `train`
    reading_options: type  # a dataclass of the flags of `predict` and `embed`
    configs: Sequence[str]  # the public names of the configs whose fields are flags too
    serves: Callable[[Any], bool]  # whether a saved model is this task's
    usual_flags: Sequence[str]  # the help shows these first
    ignored_flags: Sequence[str]  # the help leaves out these, which the task's models ignore or refuse
    main_process_first: bool = False  # whether the other processes wait for the main one to cache the data
    # Chooses flags from the values of the others and the names of those that are set, before any is checked.
    implied_flags: Callable[[Any, Collection[str]], dict[str, str]] = lambda options, named: {}

    def module(self, name: str) -> Any:
        """Imports the task's `build` or `apply`."""
        return importlib.import_module(f"{__name__}.{self.package}.{name}")


TASKS = {
    "classification": TaskEntry(
        "classification",
        "Train or evaluate a classifier: on your own texts, signals or images, or on the Long Range Arena.",
        Classification,
        Reading,
        list(dict.fromkeys(config for kind in MODALITIES.values() for config, _ in kind.models.values())),
        lambda model: True,
        ["train_file", "test_file", "data_dir", "task", "text_column_name", "label_column_name"],
        ["tie_word_embeddings"],
        main_process_first=True,
        implied_flags=implied_flags,
    ),
    "language_modeling": TaskEntry(
        "language",
        "Train or evaluate a causal language model: on your own text, WikiText-103, OpenWebText or the Pile.",
        LanguageModeling,
        Reading,
        ["LongConvConfig", "ButterflyGPT2Config", "GPT2Config"],
        lambda model: model.can_generate(),
        ["train_file", "test_file", "dataset_name", "text_column_name", "tokenizer_name", "block_size"],
        ["bigram_buckets", "pooling", "pair_head", "classifier_bias", "bidirectional", *_OF_REGRESSORS],
    ),
    "forecasting": TaskEntry(
        "forecasting",
        "Train a forecaster on your own table, score it, and forecast past the file's end.",
        Forecasting,
        SeriesSource,
        ["LongConvForecastConfig"],
        lambda model: model.config.model_type == "longconv_forecast",
        ["train_file", "prediction_length", "context_length", "target_column_names", "time_column_name"],
        [*_OF_TOKENS, *_OF_REGRESSORS],
    ),
    "tagging": TaskEntry(
        "tagging",
        "Train a model that gives every position a class or numbers: annotate DNA, segment a signal or model a system.",
        Tagging,
        TaggerReading,
        ["LongConvConfig"],
        is_tagger,
        ["train_file", "train_labels", "test_file", "label_column_name", "id_column_names", "bidirectional"],
        UNUSED_FIELDS,
    ),
    "fmri": TaskEntry(
        "fmri",
        "Train a model of fMRI runs: upstream on the next time point, or downstream on labelled events.",
        FMRI,
        RunSource,
        ["LongConvFMRIConfig"],
        lambda model: model.config.model_type == "longconv_fmri",
        ["train_file", "test_file", "stage", "sampling_interval", "run_length", "label_column_name"],
        [*_OF_TOKENS, *_OF_REGRESSORS],
    ),
}


def task_of(model: Any) -> TaskEntry:
    """The task of a saved model: the last one that serves it, since classification serves any."""
    return next(entry for entry in reversed(TASKS.values()) if entry.serves(model))
