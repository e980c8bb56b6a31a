"""Builds a classification task: its data, its tokenizer or image processor, and its model."""

import dataclasses
import functools
import hashlib
import itertools
import json
from typing import Any

from datasets import Dataset
from tokenizers.processors import TemplateProcessing

from flashbutterfly import MAX_LENGTH
from hf_longconv.common.wording import some_quoted
from hf_longconv.data import labels as labelling
from hf_longconv.data.byte_level import LONGEST_UNCUT_TEXT
from hf_longconv.data.corpus.shards import digest
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.labelled import load_splits
from hf_longconv.data.words import WORDS
from hf_longconv.models.image.configuration import LongConvImageConfig
from hf_longconv.models.image.modeling import LongConvForImageClassification
from hf_longconv.models.longconv.classification import LongConvForSequenceClassification
from hf_longconv.models.pretrained import load_whole, saved_config, saved_fields
from hf_longconv.training import metrics
from hf_longconv.training.classification.options import Classification
from hf_longconv.training.classification.preprocessing import (
    collate,
    make_image_processor,
    make_tokenizer,
    warn_of_cut_texts,
)
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION, LabelledTask

_FRESH_MODEL: dict[str, Any] = {
    "block_type": "s4",
    "hidden_size": 128,
    "num_hidden_layers": 4,
    "tie_word_embeddings": False,
}
_HEAD = ("classifier.", "pair_proj.")
_CLASSIFIERS = LongConvForSequenceClassification.__name__, LongConvForImageClassification.__name__
_MAY_BE_ADDED = ("future_kernel", "future_weight", ".butterfly")  # to a saved model, by a change of its config
_ROWS_IN_CHECKSUM = 500
_METRICS = {
    labelling.SINGLE: (metrics.SingleLabel, "accuracy", True),
    labelling.MULTIPLE: (metrics.MultiLabel, "macro_f1", True),
    labelling.REGRESSION: (metrics.Regression, "mse", False),
}


def classification_task(
    options: Classification, fields: dict[str, Any], trains: bool = True, edition: int = EDITION
) -> LabelledTask:
    """`fields` are those of the model's config that the user has set."""
    model_class, rebuild = (
        _model_class(options, fields),
        functools.partial(classification_task, options, fields, trains),
    )
    config_class, source = model_class.config_class, options.model_name_or_path
    saved: Any = saved_config(config_class, source, {}) if source else None
    if saved is None:
        fields = _FRESH_MODEL | fields
        config_class(**fields)  # a bad field must show before the data is read, which can take minutes
    known = None if saved is None else _class_names(saved)
    processor: Any = None if options.has_images or options.tokenizer_name == WORDS else make_tokenizer(options)
    problem_type = options.problem_type or (saved.problem_type if saved and not trains else None)
    limit = getattr(processor, "model_max_length", LONGEST_UNCUT_TEXT)  # that one is ours, and nobody's choice
    is_cut = bool(options.max_seq_length) or (limit <= MAX_LENGTH and limit != LONGEST_UNCUT_TEXT)
    splits = load_splits(options, None if problem_type == labelling.REGRESSION else known or (), is_cut)
    labels = labelling.infer_labels(
        {name: split["labels"][:] for name, split in splits.data.items()},
        problem_type,
        known or splits.class_names,
    )
    keeps_head = known is not None and (
        labels.names == known or labels.problem_type == saved.problem_type == labelling.REGRESSION
    )
    data = {
        name: sample_rows(split, options.max_train_samples if name == "train" else options.max_eval_samples)
        for name, split in splits.data.items()
    }
    fields = fields | {"id2label": dict(enumerate(labels.names)), "problem_type": labels.problem_type}
    fields["label2id"] = {name: index for index, name in enumerate(labels.names)}

    if options.has_images:
        processor = make_image_processor(options, next(iter(data.values())), config_class is LongConvImageConfig)
        inputs = {"input_size": len(processor.image_mean)}
        if config_class is LongConvImageConfig and saved is None:
            fields = {"kernel_height": processor.height, "kernel_width": processor.width} | fields
            fields["num_channels"] = inputs["input_size"]
    else:
        processor = processor or make_tokenizer(options, data.get("train"), edition)
        inputs = {"vocab_size": len(processor), "pad_token_id": processor.pad_token_id}
        # `hf-longconv predict` looks for the same columns.
        processor.init_kwargs["text_columns"] = [options.text_column_name, options.text_pair_column_name]
    if (
        saved is not None
        and not trains
        and not (keeps_head and fields.get("pair_head", saved.pair_head) == saved.pair_head)
    ):
        raise ValueError(
            f"{options.model_name_or_path} has no head for the labels {some_quoted(labels.names)} "
            f"(its own: {some_quoted(known or ()) or 'none'}), "
            "so --max_steps 0 would score a random one"
        )
    model = _model(model_class, source, fields, inputs, saved)
    if known is not None and not keeps_head:  # even if there are as many classes
        model.classifier.reset_parameters()
    if model.config.pair_head:
        if options.task != "retrieval" and not options.text_pair_column_name:
            raise ValueError("`pair_head` compares two texts; name the second with --text_pair_column_name")
        names = ["input_ids", "token_type_ids", "attention_mask"]
        processor.model_input_names = processor.init_kwargs["model_input_names"] = names
    elif (options.text_pair_column_name or options.task == "retrieval") and not processor.num_special_tokens_to_add(
        pair=True
    ):
        end = processor.eos_token  # or nothing would show where the first text ends
        processor.backend_tokenizer.post_processor = TemplateProcessing(
            "$A", ["$A", end, "$B:1"], [(end, processor.eos_token_id)]
        )

    metric, main_metric, greater_is_better = _METRICS[labels.problem_type]
    name = f"{splits.description} (generated, not the LRA release)" if splits.is_generated else splits.description
    facts: dict[str, Any] = {f"{split}_examples": len(rows) for split, rows in data.items()}
    facts |= {"generated_data": splits.is_generated, "skipped_images": splits.skipped_images}
    facts |= {
        field: getattr(options, field)
        for field in ("model_name_or_path", "max_seq_length", "image_size", "token_dropout")
    }
    checked = [data[split] for split in ("train", "validation") if split in data]
    facts["data_checksum"] = _checksum(checked)
    if edition == 1:
        facts |= {"whole_data_checksum": facts["data_checksum"], "data_checksum": _sampled_checksum(checked)}
    if not options.has_images:
        facts["tokenizer_checksum"] = digest(sorted(processor.get_vocab().items()))
        for split, rows in data.items():
            warn_of_cut_texts(processor, rows, split)
    return LabelledTask(
        model=model,
        options=options,
        processor=processor,
        splits=data,
        collate=functools.partial(collate, processor, labels),
        metric=metric(),
        baseline=labels.baseline(data.get("train", next(iter(data.values())))["labels"][:]),
        token_dropout=options.token_dropout,
        main_metric=main_metric,
        greater_is_better=greater_is_better,
        data_name=name,
        dataset_id=options.dataset_name,
        rebuild=rebuild,
        facts=facts,
    )


def _model_class(options: Classification, fields: dict[str, Any]) -> Any:
    saved = saved_fields(options.model_name_or_path).get("model_type") if options.model_name_or_path else None
    is_grid = (options.model_type or saved) == LongConvImageConfig.model_type
    if is_grid and not options.has_images:
        raise ValueError("a longconv_image model reads images; pass --task image")
    model_class: Any = LongConvForImageClassification if is_grid else LongConvForSequenceClassification
    for name in fields.keys() - {field.name for field in dataclasses.fields(model_class.config_class)}:
        raise ValueError(f"--{name} needs --model_type {LongConvImageConfig.model_type}")
    return model_class


def _class_names(config: Any) -> list[str] | None:
    """Those of a saved classifier, in the spelling of data: Transformers' default `LABEL_0` is the label 0."""
    if config.problem_type is None and not set(_CLASSIFIERS).intersection(config.architectures or ()):
        return None
    return [str(index) if name == f"LABEL_{index}" else name for index, name in sorted(config.id2label.items())]


def _checksum(splits: list[Dataset]) -> str:
    """A checksum of every input and label. It does not depend on where the files are, or on their format."""
    checksum = hashlib.sha256()
    for split in splits:
        for batch in split.iter(16):
            for value in itertools.chain.from_iterable(batch.values()):
                checksum.update(
                    b"%d:%b" % (len(value), value) if isinstance(value, bytes) else json.dumps(value).encode()
                )
    return checksum.hexdigest()[:16]


def _sampled_checksum(splits: list[Dataset]) -> str:
    content = [(split["labels"][:], sample_rows(split, _ROWS_IN_CHECKSUM)[:]) for split in splits]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _model(model_class: Any, source: str | None, fields: dict[str, Any], inputs: dict[str, Any], saved: Any) -> Any:
    if source is None:
        return built_if_it_fits(model_class, model_class.config_class(**fields, **inputs))
    if inputs.get("vocab_size", 0) > saved.vocab_size or inputs.get("input_size") != saved.input_size:
        raise ValueError(
            f"{source} has `vocab_size` {saved.vocab_size} and `input_size` {saved.input_size}; the data needs {inputs}"
        )
    return load_whole(model_class, source, _HEAD, _MAY_BE_ADDED, **fields)
