"""Chooses the kind of input of a run that names none. It imports torch only to look at a saved model or run."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from hf_longconv.data.splits import SPLITS, given_files, load_hub_splits, training_path
from hf_longconv.modalities import MODALITIES
from hf_longconv.modalities.base import Modality

_USUAL = "text"


def implied_flags(options: Any, named: Collection[str]) -> dict[str, str]:
    """The `--task` that a stopped run, a saved model or else the data calls for.

    `options` has the value of every flag, unchecked. `named` are those that the user or a recipe has set.
    """
    if "task" in named:
        return {}
    task = _of_stopped_run(options)
    if task is None and options.tokenizer_name:
        task = _USUAL
    if task is None and options.model_name_or_path:
        task = _of_saved_model(options.model_name_or_path)
    return {"task": task or _of_data(options, named)}


def _of_stopped_run(options: Any) -> str | None:
    folder = Path(options.output_dir)
    if options.max_steps == 0 or not any(folder.glob("checkpoint-*")):
        return None
    from hf_longconv.training.checkpoints import newest_progress

    stopped = newest_progress(folder)
    return None if stopped is None else stopped.settings.get("modality", _USUAL)  # earlier releases recorded none


def _of_saved_model(source: str) -> str:
    import torch

    from hf_longconv.integration.pretrained import public_class, saved_config, saved_fields

    heads = {name: head for kind in MODALITIES.values() for name, (_, head) in kind.models.items()}
    if (head := heads.get(saved_fields(source).get("model_type", ""))) is None:
        return _USUAL  # building the model explains what is wrong
    model_class = public_class(head)
    config = saved_config(model_class.config_class, source, {})
    config.name_or_path = source
    with torch.device("meta"):
        model = model_class(config)
    return next(task for task, kind in MODALITIES.items() if kind.suits(model))


def _of_data(options: Any, named: Collection[str]) -> str:
    """The first modality that has every flag that is set, and recognises the training data."""
    needed = {name for kind in MODALITIES.values() for name in _flags_of(kind)}.intersection(named)
    candidates = {
        task: kind(SimpleNamespace(**vars(options) | {"task": task}))
        for task, kind in MODALITIES.items()
        if needed <= _flags_of(kind) and options.model_type in (None, *kind.models)
    }
    if (path := training_path(options)) is not None:
        return next((task for task, modality in candidates.items() if modality.reader.recognises(path)), _USUAL)
    if (rows := _training_rows(options)) is not None:
        return next((task for task, modality in candidates.items() if modality.reader.recognises_dataset(rows)), _USUAL)
    return _USUAL


def _flags_of(kind: type[Modality]) -> set[str]:
    return {field.name for field in dataclasses.fields(kind.training_flags)}


def _training_rows(options: Any) -> Any:
    if not options.dataset_name or options.data_dir or given_files(options):
        return None
    splits = load_hub_splits(options)
    return next((splits[name] for name in SPLITS if name in splits), None)
