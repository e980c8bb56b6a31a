"""The four tasks, from a command line to their results."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv import LongConvConfig, LongConvFMRIConfig, LongConvForecastConfig, LongConvImageConfig
from hf_longconv.common.folder_lock import check_can_write
from hf_longconv.training import command_line, defaults
from hf_longconv.training.checkpoints import edition_of, newest_progress
from hf_longconv.training.classification import Classification, classification_task
from hf_longconv.training.fmri import FMRI, fmri_task
from hf_longconv.training.forecasting import Forecasting, forecasting_task
from hf_longconv.training.language import CONFIGS, LanguageModeling, language_task
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.task import Task

_OF_CLASSIFIERS = ("bigram_buckets", "pooling", "pair_head", "classifier_bias")
_OF_TOKENS = ("bigram_buckets", "tie_word_embeddings")


class Script(NamedTuple):
    description: str
    options: Any
    configs: Sequence[Any]
    build: Callable[..., Task]
    default_recipe: Callable[..., dict[str, Any]]
    hidden_flags: Sequence[str]  # fields that the task's models ignore or refuse


SCRIPTS = {
    "classification": Script(
        "Train or evaluate a classifier: on your own texts or images, or on the Long Range Arena.",
        Classification,
        [LongConvConfig, LongConvImageConfig],
        classification_task,
        defaults.classification,
        ["tie_word_embeddings"],
    ),
    "language_modeling": Script(
        "Train or evaluate a causal language model: on your own text, WikiText-103, OpenWebText or the Pile.",
        LanguageModeling,
        CONFIGS,
        language_task,
        defaults.language_modeling,
        [*_OF_CLASSIFIERS, "bidirectional"],
    ),
    "forecasting": Script(
        "Train a forecaster on your own table, score it, and forecast past the file's end.",
        Forecasting,
        [LongConvForecastConfig],
        forecasting_task,
        defaults.forecasting,
        _OF_TOKENS,
    ),
    "fmri": Script(
        "Train a model of fMRI runs: upstream on the next time point, or downstream on labelled events.",
        FMRI,
        [LongConvFMRIConfig],
        fmri_task,
        defaults.fmri,
        _OF_TOKENS,
    ),
}


def run_script(task: str, argv: Sequence[str] | None = None, as_command: bool = False) -> dict[str, Any]:
    """With no `--recipe`, `hf-longconv train` takes one that suits the data. A script keeps the flags' own defaults."""
    script = SCRIPTS[task]

    def where(housekeeping: Housekeeping) -> dict[str, str]:
        """A corpus may be a folder that holds the run's own."""
        return {"output_dir": housekeeping.output_dir} if task == "language_modeling" else {}

    def default_recipe(
        data: Any, optimization: Optimization, housekeeping: Housekeeping, fields: Any
    ) -> dict[str, Any]:
        if optimization.max_steps == 0:
            return {}
        if os.environ.get("RANK", "0") == "0":  # before the data is read
            check_can_write(Path(housekeeping.output_dir))
        edition = edition_of(newest_progress(Path(housekeeping.output_dir)))
        return script.default_recipe(data, fields, edition, **where(housekeeping))

    data, optimization, housekeeping, fields = command_line.parse(
        script.description,
        [script.options, Optimization, Housekeeping],
        script.configs,
        argv,
        task=task,
        hidden=script.hidden_flags,
        default_recipe=default_recipe if as_command else None,
    )
    loop = Loop(optimization, housekeeping)
    # The others then find a classifier's data in the cache. A corpus has a lock of its own.
    with loop.accelerator.main_process_first() if task == "classification" else contextlib.nullcontext():
        built = script.build(data, fields, optimization.max_steps != 0, **where(housekeeping))
    return loop.run(built)
