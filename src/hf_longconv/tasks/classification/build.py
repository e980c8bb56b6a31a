"""Builds a classification task: its data, its tokenizer or processor, and its model."""

import functools
import statistics
from typing import Any

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.labels import MULTIPLE, REGRESSION, SINGLE, Labels, infer_labels, number_of
from hf_longconv.integration.pretrained import load_whole, public_class, saved_config, saved_fields
from hf_longconv.modalities import MODALITIES
from hf_longconv.modalities.base import Modality
from hf_longconv.tasks import metrics
from hf_longconv.tasks.class_loss import balanced_weights
from hf_longconv.tasks.classification.baselines import clue_baselines
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.classification.rows import checksum_of, sampled_checksum_of, sizes_of
from hf_longconv.tasks.classification.splits import Splits, load_splits
from hf_longconv.tasks.classification.views import mean_output
from hf_longconv.tasks.labelled import LabelledTask
from hf_longconv.training.fine_tuning import are_in_other_units, describe_kept
from hf_longconv.training.recipes import FINE_TUNING, Recipe
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION, Batch, Fields

_FRESH_MODEL = {"block_type": "s4", "hidden_size": 128, "num_hidden_layers": 4, "tie_word_embeddings": False}
_FOR_ONE_CLASS = ("label_smoothing_factor", "random_crop", "random_stretch")
_HEAD = ("classifier.", "pair_proj.")
_CLASSIFIERS = {name: head for kind in MODALITIES.values() for name, (_, head) in kind.models.items()}
_MAY_BE_ADDED = ("future_kernel", "future_weight", ".butterfly")  # weights that a changed config may add
_METRICS = {  # the class, the score that picks the best checkpoint, and whether greater is better
    SINGLE: (metrics.SingleLabel, "accuracy", True),
    MULTIPLE: (metrics.MultiLabel, "macro_f1", True),
    REGRESSION: (metrics.Regression, "mse", False),
}


def default_recipe(options: Classification, fields: Fields, output_dir: str) -> Recipe:
    """The modality's recipe for this data and, for regression, the scale of the targets."""
    if options.model_name_or_path:
        return FINE_TUNING
    modality = options.modality()
    splits = load_splits(modality, None, checks=False)
    rows = sample_rows(next(iter(splits.data.values())), options.max_train_samples)
    recipe = {"per_device_train_batch_size": 32, "kernels_per_feature": 1} | modality.default_recipe(rows, fields)
    has_lists = any(len(row) != 1 for split in splits.data.values() for row in split["labels"][:])
    if splits.problem_type not in (None, SINGLE) or has_lists:
        # A target may well be a time or a frequency, or a label be in the part that is cut off.
        recipe = {name: value for name, value in recipe.items() if name not in _FOR_ONE_CLASS}
    if splits.problem_type == REGRESSION and "model_type" not in recipe:  # the classifier of grids scales none
        units = _target_units(rows["labels"][:])
        recipe |= {name: value for name, value in units.items() if not isinstance(value, list)}  # a flag takes one
    return recipe


def build(
    options: Classification, fields: Fields, trains: bool = True, output_dir: str | None = None, edition: int = EDITION
) -> LabelledTask:
    """Reads the data and makes the model."""
    modality, source = options.modality(), options.model_name_or_path
    model_class, modality.reader.edition = _model_class(options, fields), edition
    model_type, config_class = model_class.config_class.model_type, model_class.config_class
    saved: Any = saved_config(config_class, source, {}) if source else None
    if saved is None:
        config_class(**_FRESH_MODEL | fields)  # a bad field must show before the data is read, which can take minutes
    modality.check_options()

    own_classes = None if saved is None else _class_names(saved)
    known = None if options.new_head else own_classes
    problem_type = options.problem_type or (saved.problem_type if saved and not trains else None)
    splits = load_splits(modality, None if problem_type == REGRESSION else known or ())
    label_columns = {name: rows["labels"][:] for name, rows in splits.data.items()}
    labels = infer_labels(label_columns, problem_type or splits.problem_type, known or splits.class_names)
    keeps_head = labels.names == known or (
        bool(known)
        and labels.problem_type == saved.problem_type == REGRESSION
        and len(labels.names) == saved.num_labels
    )
    if saved is not None and not trains and not (keeps_head and fields.get("pair_head") in (None, saved.pair_head)):
        raise ValueError(
            f"{source} has no head for the labels {some_quoted(labels.names)} "
            f"(its own: {some_quoted(known or ()) or 'none'}), so --max_steps 0 would score a random one"
        )
    if saved is not None and not trains:
        pooling = fields.get("pooling", saved.pooling)
        if (pooling == "mean_max") != (saved.pooling == "mean_max"):  # that head is twice as wide
            raise ValueError(f"{source} has no head for --pooling {pooling}, so --max_steps 0 would score a random one")
    most = {name: options.max_train_samples if name == "train" else options.max_eval_samples for name in splits.data}
    data = {name: sample_rows(rows, most[name]) for name, rows in splits.data.items()}

    processor = modality.make_processor(data, model_type, edition)
    head: Fields = {"id2label": dict(enumerate(labels.names)), "problem_type": labels.problem_type}
    head["label2id"] = {name: index for index, name in enumerate(labels.names)}
    trained, kept = data.get("train", next(iter(data.values())))["labels"][:], list[str]()
    if trains and edition > 2:
        kept += modality.renew_processor(processor, data["train"]) if source and "train" in data else []
        if labels.problem_type == REGRESSION and model_type != "longconv_image":  # that one scales no targets
            head |= _renewed_units(trained, fields, saved, keeps_head, kept)
        elif keeps_head:
            count = len(labels.names) if labels.is_multi_hot else len({name for row in trained for name in row})
            kept.append(
                f"its head of {len(labels.names)} classes, of which the data has {count}; --new_head replaces it"
            )
    model = _model(model_class, modality, fields | head, modality.config_fields(processor, model_type), saved)
    if source is None and "train" in data:
        modality.fit_fresh_model(model, processor, data["train"])
    if own_classes is not None and not keeps_head:  # even if there are as many classes
        model.classifier.reset_parameters()

    facts: dict[str, Any] = {f"{split}_examples": len(rows) for split, rows in data.items()}
    facts.update(generated_data=splits.is_generated, skipped_images=splits.skipped_images, model_name_or_path=source)
    facts["modality"] = options.task
    facts |= {name: getattr(options, name) for kind in MODALITIES.values() for name in kind.recorded_flags}
    checked = [data[split] for split in ("train", "validation") if split in data]
    facts["data_checksum"] = checksum_of(checked)
    if edition == 1:
        facts |= {"whole_data_checksum": facts["data_checksum"], "data_checksum": sampled_checksum_of(checked)}
    metric, main_metric, greater_is_better = _METRICS[labels.problem_type]
    facts["class_weights"] = options.class_weights
    facts["label_smoothing_factor"] = options.label_smoothing_factor
    if options.label_smoothing_factor and labels.problem_type != SINGLE:
        raise ValueError("--label_smoothing_factor is for rows that have one class each; leave it out")
    facts |= modality.adapt(processor, model.config, data)
    inputs = modality.describe_inputs(processor, next(iter(data.values())))
    row_sizes = functools.cache(lambda split: sizes_of(data[split], modality.reader.column))
    if trains and "train" in data:  # `predict` warns of far longer rows
        longest = data["train"][int(numpy.argmax(row_sizes("train")))][modality.reader.column]
        if (mask := modality.batch(processor, [longest]).get("attention_mask")) is not None:
            model.config.longest_training_row = max(mask.shape[1], getattr(saved, "longest_training_row", 0))
    return LabelledTask(
        reading=[_describe_rows(data, splits, labels), splits.source, inputs, describe_kept(str(source), kept)],
        row_sizes=row_sizes,
        model=model,
        options=options,
        processor=processor,
        splits=data,
        collate=functools.partial(collate, modality, processor, labels),
        augment=modality.augment,
        infer=functools.partial(mean_output, modality, model.config),
        metric=metric(),
        baseline=labels.baseline(trained),
        other_baselines=clue_baselines(modality, labels, data),
        class_weights=balanced_weights(labels, trained) if options.class_weights else None,
        label_smoothing=options.label_smoothing_factor,
        main_metric="macro_f1" if options.class_weights else main_metric,  # accuracy would favour the common classes
        greater_is_better=greater_is_better,
        data_name=splits.description + " (generated, not the LRA release)" * splits.is_generated,
        dataset_id=options.dataset_name,
        facts=facts,
        rebuild=functools.partial(build, options, fields, trains),
    )


def _describe_rows(data: dict[str, Any], splits: Splits, labels: Labels) -> str:
    counts = ", ".join(f"{len(rows):,} for {split}" for split, rows in data.items())
    drawn = " The validation rows are drawn from the training data." * splits.draws_validation
    count = len(labels.names)
    if labels.problem_type == REGRESSION:
        return f"Rows: {counts}.{drawn} Each has {count} number{'s' * (count > 1)} to regress."
    share = "any" if labels.problem_type == MULTIPLE else "one"
    return f"Rows: {counts}.{drawn} Each has {share} of {count:,} classes: {some_quoted(labels.names, 6)}."


def _target_units(rows: list[list[str]]) -> Fields:
    """The config's fields for the scale of these targets: numbers or, if a row has several, lists."""
    columns = [list(map(number_of, column)) for column in zip(*rows, strict=False)] or [[0.0]]
    units = {"target_mean": list(map(statistics.fmean, columns))}
    units["target_scale"] = [statistics.pstdev(column) or 1.0 for column in columns]
    return {name: values if len(columns) > 1 else values[0] for name, values in units.items()}


def _renewed_units(rows: list[list[str]], fields: Fields, saved: Any, keeps_head: bool, kept: list[str]) -> Fields:
    """The scale of the targets, where neither a flag nor a saved head settles it. It notes in `kept` if one does."""
    units = _target_units(rows)
    if saved is None and len(rows[0]) == 1:  # the recipe has it, if it wants it
        return {}
    if keeps_head:
        # A head that was trained without a scale has the targets' units in its weights.
        old = saved.target_mean, saved.target_scale
        if old == (0, 1) or not are_in_other_units(units["target_mean"], units["target_scale"], *old):
            kept.append("its head and the scale of its targets, which --new_head renews")
            return {}
    return {name: value for name, value in units.items() if name not in fields}


def collate(modality: Modality, processor: Any, labels: Labels, rows: list[dict[str, Any]]) -> Batch:
    """The model's arguments for some rows, `labels` included."""
    inputs = modality.batch(processor, [row[modality.reader.column] for row in rows])
    return {**inputs, "labels": labels.targets([row["labels"] for row in rows])}


def _model_class(options: Classification, fields: Fields) -> Any:
    """The classifier that the flags or the saved model call for."""
    saved = saved_fields(options.model_name_or_path).get("model_type") if options.model_name_or_path else None
    model_type = options.model_type or (saved if saved in _CLASSIFIERS else next(iter(MODALITIES[options.task].models)))
    if model_type not in MODALITIES[options.task].models:
        task, kind = next((task, kind) for task, kind in MODALITIES.items() if model_type in kind.models)
        raise ValueError(f"a {model_type} model reads {kind.reader_class.plural}; pass --task {task}")
    configs = {name: public_class(head).config_class for name, head in _CLASSIFIERS.items()}
    if name := min(fields.keys() - configs[model_type].__dataclass_fields__.keys(), default=None):
        owner = next(other for other, config in configs.items() if name in config.__dataclass_fields__)
        raise ValueError(f"--{name} needs --model_type {owner}")
    return public_class(_CLASSIFIERS[model_type])


def _class_names(config: Any) -> list[str] | None:
    """A saved classifier's classes, as data spells them: Transformers' `LABEL_0` is 0. None for another head."""
    if config.problem_type is None and not set(_CLASSIFIERS.values()).intersection(config.architectures or ()):
        return None
    return [str(index) if name == f"LABEL_{index}" else name for index, name in sorted(config.id2label.items())]


def _model(model_class: Any, modality: Modality, fields: Fields, inputs: dict[str, Any], saved: Any) -> Any:
    """Makes a fresh model, or loads the saved one. `inputs` are the config's fields that follow from the processor."""
    if (source := modality.options.model_name_or_path) is None:
        return built_if_it_fits(model_class, model_class.config_class(**_FRESH_MODEL | inputs | fields))
    width = "num_channels" if hasattr(saved, "frame_size") else "input_size"  # a frame's `input_size` is the model's
    if inputs.get("vocab_size", 0) > saved.vocab_size or inputs.get(width) != getattr(saved, width):
        raise ValueError(
            f"{source} has `vocab_size` {saved.vocab_size} and `input_size` {saved.input_size}; the data needs {inputs}"
        )
    return modality.load_model(lambda changed: load_whole(model_class, source, _HEAD, _MAY_BE_ADDED, **changed), fields)
