"""Builds an fMRI task: its excerpts of runs, and its model."""

import hashlib
import math
import warnings
from pathlib import Path
from typing import Any

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.labels import SINGLE, infer_labels
from hf_longconv.data.series.fmri import Event, FMRIRun, read_splits
from hf_longconv.integration.pretrained import load_whole, saved_config
from hf_longconv.models.modeling_longconv_fmri import (
    LongConvFMRIConfig,
    LongConvFMRIForClassification,
    LongConvFMRIForPreTraining,
)
from hf_longconv.tasks import metrics
from hf_longconv.tasks.fmri.options import FMRI
from hf_longconv.tasks.fmri.task import Excerpt, Upstream, collate
from hf_longconv.tasks.labelled import LabelledTask
from hf_longconv.training.fine_tuning import describe_kept
from hf_longconv.training.recipes import FINE_TUNING, Recipe, clamped, lasting
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION, Fields, Task

_HEAD = ("query.", "pooler.", "classifier.")


def default_recipe(options: FMRI, fields: Fields, output_dir: str) -> Recipe:
    """Chooses two layers, as wide as the data can train."""
    if options.model_name_or_path:
        return FINE_TUNING | lasting(300)
    runs = next(iter(read_splits(options, with_events=options.stage == "downstream").values()))
    points, networks = sum(len(run.values) for run in runs), runs[0].values.shape[1]
    length = min(100, max(2, min(len(run.values) for run in runs) // 2))
    width = clamped(32, 2 ** round(math.log2(max(networks, points**0.5))), 768)
    recipe: Recipe = {"hidden_size": width, "num_hidden_layers": 2, "max_position_embeddings": length}
    recipe |= {"kernel_length": length, "learning_rate": 3e-3, "per_device_train_batch_size": 32}
    return recipe | lasting(clamped(300, points / 32, 5000))


def build(
    options: FMRI, fields: Fields, trains: bool = True, output_dir: str | None = None, edition: int = EDITION
) -> Task:
    """Reads the data and makes the model. All editions do so alike."""
    source = options.model_name_or_path
    config = saved_config(LongConvFMRIConfig, source, fields) if source else LongConvFMRIConfig(**fields)
    runs = read_splits(options, with_events=options.stage == "downstream")
    all_runs = [run for group in runs.values() for run in group]
    config.input_size, config.network_names = all_runs[0].values.shape[1], check_runs_fit(all_runs, config, source)

    content = [[(run.checksum(), run.interval, run.events) for run in runs.get(s, [])] for s in ("train", "validation")]
    facts: dict[str, Any] = {"stage": options.stage, "model_name_or_path": source}
    facts |= {f"{split}_runs": len(group) for split, group in runs.items()}
    facts["data_checksum"] = hashlib.sha256(repr(content).encode()).hexdigest()[:16]
    name = Path(options.train_file or options.validation_file or str(options.test_file)).resolve().name
    counts = ", ".join(f"{len(group):,} for {split}" for split, group in runs.items())
    span = " to ".join(f"{n:,}" for n in sorted({pick(len(run.values) for run in all_runs) for pick in (min, max)}))
    names = f": {some_quoted(config.network_names, 6)}" if config.network_names else ""
    reading = [f"Runs: {counts}. A run has {span} time points of {config.input_size} networks{names}."]
    common = {"reading": reading, "options": options, "collate": collate, "data_name": name, "facts": facts}
    if options.stage == "upstream":
        return _upstream(runs, config, source, common)
    facts["event_seconds"] = options.event_seconds
    return _downstream(runs, config, options, trains, common)


def check_runs_fit(runs: list[FMRIRun], config: Any, source: str | None) -> list[str] | None:
    """Raises unless a model with `config`, perhaps saved as `source`, can read the runs.

    Returns the networks' names.
    """
    if source and (networks := runs[0].values.shape[1]) != config.input_size:
        raise ValueError(f"{source} reads {config.input_size} networks, and {runs[0].name} has {networks}")
    names = next((run.networks for run in runs if run.networks), config.network_names)
    if config.network_names not in (None, names):
        raise ValueError(f"{source} was trained on other networks than those of the runs, or on another order of them")
    if run := next((run for run in runs if run.interval > config.max_sampling_interval), None):
        raise ValueError(f"{run.name} is sampled every {run.interval:g} seconds, above --max_sampling_interval")
    return names


def event_excerpt(run: FMRIRun, event: Event, least_seconds: float, config: Any, label: int | None = None) -> Excerpt:
    """The part of a run that follows an event's onset: its duration, or `least_seconds` if that is longer."""
    length, most = math.ceil(max(event.seconds, least_seconds) / run.interval), config.max_position_embeddings
    if min(length, len(run.values) - event.start) > most:
        message = f"long events are cut to the model's {most} time points, its --max_position_embeddings"
        warnings.warn(message, stacklevel=1)
    return Excerpt(run, event.start, min(length, most), label)


def _upstream(runs: dict[str, list[FMRIRun]], config: Any, source: str | None, common: dict[str, Any]) -> Task:
    """The task of predicting each run's next time point."""
    length = config.max_position_embeddings
    if LongConvFMRIForClassification.__name__ in (config.architectures or ()):
        raise ValueError(f"{source} is a classifier; pass --stage downstream")
    if length < 2:
        raise ValueError("--max_position_embeddings must be at least 2, for there to be a next time point")

    def starts(run: FMRIRun, split: str) -> range:
        """Where a run's excerpts start. Scored ones overlap by one point, so that each point is predicted once."""
        steps = len(run.values)
        return range(max(1, steps - length + 1)) if split == "train" else range(0, steps - 1, length - 1)

    splits = {
        split: [Excerpt(run, start, length) for run in group for start in starts(run, split)]
        for split, group in runs.items()
    }
    kind = LongConvFMRIForPreTraining
    model = load_whole(kind, source, config=config) if source else built_if_it_fits(kind, config)
    return Upstream(model=model, splits=splits, main_metric="mae", greater_is_better=False, **common)


def _downstream(
    runs: dict[str, list[FMRIRun]], config: Any, options: FMRI, trains: bool, common: dict[str, Any]
) -> Task:
    """The task of classifying the runs' events."""
    kind, source = LongConvFMRIForClassification, options.model_name_or_path
    events = {split: [(run, event) for run in group for event in run.events] for split, group in runs.items()}
    if split := next((split for split, group in events.items() if not group), None):
        raise ValueError(f"the {split} runs have no events")
    has_head = kind.__name__ in (config.architectures or ())
    known = [name for _, name in sorted(config.id2label.items())] if has_head else None
    rows = {split: [[event.label] for _, event in group] for split, group in events.items()}
    names = (labels := infer_labels(rows, SINGLE, known)).names
    if not trains and names != known:
        raise ValueError(
            f"{source} has no head for the labels {some_quoted(names)}, so --max_steps 0 would score a random one"
        )
    config.id2label, config.label2id = dict(enumerate(names)), {name: index for index, name in enumerate(names)}
    config.problem_type, config.event_seconds = SINGLE, options.event_seconds  # `predict` reads events as long
    model = load_whole(kind, source, _HEAD, config=config) if source else built_if_it_fits(kind, config)
    if known not in (None, names):  # even if there are as many classes
        model.classifier.reset_parameters()

    if trains and names == known:
        common["reading"].append(describe_kept(str(source), [f"its head of {len(names)} classes"]))

    def labelled(run: FMRIRun, event: Event) -> Excerpt:
        """Returns an event's excerpt, with the index of its class."""
        return event_excerpt(run, event, options.event_seconds, config, int(labels.targets([[event.label]])))

    splits = {split: [labelled(*pair) for pair in pairs] for split, pairs in events.items()}
    scoring: dict[str, Any] = {"metric": metrics.SingleLabel(), "main_metric": "macro_f1", "greater_is_better": True}
    baseline = labels.baseline(next(iter(rows.values())))
    return LabelledTask(model=model, splits=splits, baseline=baseline, **scoring, **common)
