"""Builds a classification task: its data, its tokenizer or image processor, and its model."""

import dataclasses
import functools
import io
from typing import Any, Literal

import numpy
from datasets import Dataset
from PIL import Image
from torch import Tensor
from transformers import AutoImageProcessor, AutoTokenizer

from hf_longconv.data import labels as labelling
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.data.labelled import Source, load_splits
from hf_longconv.data.lra.listops import listops_tokenizer
from hf_longconv.models.longconv.classification import LongConvForSequenceClassification
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.models.longconv.image_processing import PixelSequenceImageProcessor, as_it_looks
from hf_longconv.options import described, require
from hf_longconv.training import metrics
from hf_longconv.training.task import Task

_FRESH_MODEL: dict[str, Any] = {
    "block_type": "s4",
    "hidden_size": 128,
    "num_hidden_layers": 4,
    "tie_word_embeddings": False,
}
_HEAD = ("classifier.", "pair_proj.")
_IMAGES_FOR_STATISTICS = 2000
_METRICS = {
    labelling.SINGLE: (metrics.SingleLabel, "accuracy", True),
    labelling.MULTIPLE: (metrics.MultiLabel, "macro_f1", True),
    labelling.REGRESSION: (metrics.Regression, "mse", False),
}


@dataclasses.dataclass
class Classification(Source):
    model_name_or_path: str | None = described(None, "a saved model to start from, with any head")
    tokenizer_name: str | None = described(None, "by default the saved model's, or else bytes")
    max_seq_length: int | None = described(None, "texts are cut to this many tokens, a pair's together")
    grayscale: bool = described(False, "one number for each pixel, in place of three")
    problem_type: Literal["single_label_classification", "multi_label_classification", "regression"] | None = described(
        None, "by default multi-label if labels are lists, and else single-label"
    )
    max_train_samples: int | None = described(None, "a seeded sample")
    max_eval_samples: int | None = described(None, "a seeded sample of the validation data, and one of the test data")

    def __post_init__(self) -> None:
        for name in ("max_seq_length", "image_size", "max_train_samples", "max_eval_samples"):
            require(self, name, getattr(self, name) is None or getattr(self, name) >= 1, "at least 1")
        for_text, for_images = (
            ("tokenizer_name", "max_seq_length", "text_pair_column_name"),
            ("image_size", "grayscale"),
        )
        for name in for_text if self.has_images else for_images:
            require(self, name, not getattr(self, name), f"left out with --task {self.task}")


def classification_task(options: Classification, fields: dict[str, Any]) -> Task:
    """`fields` are those of the model's config that the user has set."""
    saved: Any = LongConvConfig.from_pretrained(options.model_name_or_path) if options.model_name_or_path else None
    if saved is None:
        fields = _FRESH_MODEL | fields
        LongConvConfig(**fields)  # a bad field must show before the data is read, which can take minutes
    was_classifier = saved is not None and saved.problem_type is not None
    splits = load_splits(options)
    labels = labelling.infer_labels(
        {name: split["labels"][:] for name, split in splits.data.items()},
        options.problem_type or (saved.problem_type if saved and "train" not in splits.data else None),
        [name for _, name in sorted(saved.id2label.items())] if saved and was_classifier else splits.class_names,
    )
    data = {
        name: _sample(split, options.max_train_samples if name == "train" else options.max_eval_samples)
        for name, split in splits.data.items()
    }
    fields = fields | {"id2label": dict(enumerate(labels.names)), "problem_type": labels.problem_type}
    fields["label2id"] = {name: index for index, name in enumerate(labels.names)}

    if options.has_images:
        processor = _image_processor(options, next(iter(data.values())))
        inputs = {"input_size": len(processor.image_mean)}
    else:
        processor = _tokenizer(options)
        inputs = {"vocab_size": len(processor), "pad_token_id": processor.pad_token_id}
    model = _model(options.model_name_or_path, fields, inputs, saved)
    if model.config.pair_head:
        if options.task != "retrieval" and not options.text_pair_column_name:
            raise ValueError("`pair_head` compares two texts; name the second with --text_pair_column_name")
        names = ["input_ids", "token_type_ids", "attention_mask"]
        processor.model_input_names = processor.init_kwargs["model_input_names"] = names

    metric, main_metric, greater_is_better = _METRICS[labels.problem_type]
    name = f"{splits.description} (generated, not the LRA release)" if splits.is_generated else splits.description
    facts = {f"{split}_examples": len(rows) for split, rows in data.items()}
    facts |= {"generated_data": splits.is_generated, "skipped_images": splits.skipped_images}
    facts |= {field: getattr(options, field) for field in ("max_seq_length", "image_size")}
    collate = functools.partial(_collate, processor, labels)
    return Task(
        model, processor, data, collate, metric(), main_metric, greater_is_better, name, options.dataset_name, facts
    )


def _sample(rows: Dataset, count: int | None) -> Dataset:
    """Random, because files are often sorted by label."""
    if count is None or count >= len(rows):
        return rows
    return rows.select(numpy.random.default_rng(0).choice(len(rows), count, replace=False), keep_in_memory=True)


def _tokenizer(options: Classification) -> Any:
    name = options.tokenizer_name or options.model_name_or_path
    tokenizer: Any
    if name is None:
        tokenizer = listops_tokenizer() if options.task == "listops" else byte_tokenizer()
    else:
        try:
            tokenizer = AutoTokenizer.from_pretrained(name)
        except ValueError as error:
            raise ValueError(f"{name} holds no tokenizer that can be loaded; name one with --tokenizer_name") from error
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.model_max_length = options.max_seq_length or tokenizer.model_max_length
    return tokenizer


def _image_processor(options: Classification, rows: Dataset) -> Any:
    if options.model_name_or_path:
        processor = AutoImageProcessor.from_pretrained(options.model_name_or_path)
        if options.grayscale and len(processor.image_mean) != 1:
            raise ValueError(f"--grayscale does not fit {options.model_name_or_path}, which reads colour")
        processor.height, processor.width = (
            options.image_size or processor.height,
            options.image_size or processor.width,
        )
        return processor
    sample = _sample(rows, _IMAGES_FOR_STATISTICS)
    width, height = (options.image_size,) * 2 if options.image_size else as_it_looks(_image(rows[0])).size
    channels = 1 if options.grayscale else 3
    plain = PixelSequenceImageProcessor(height, width, [0] * channels, [1] * channels)
    images = (plain(_image(row))["input_values"][0].astype(float) for row in sample)
    mean, square = numpy.mean([(pixels.mean(0), numpy.square(pixels).mean(0)) for pixels in images], 0)
    return PixelSequenceImageProcessor(height, width, mean.tolist(), numpy.sqrt((square - mean**2).clip(1e-6)).tolist())


def _model(source: str | None, fields: dict[str, Any], inputs: dict[str, Any], saved: Any) -> Any:
    if source is None:
        return LongConvForSequenceClassification(LongConvConfig(**fields, **inputs))
    if inputs.get("vocab_size", 0) > saved.vocab_size or inputs.get("input_size") != saved.input_size:
        raise ValueError(
            f"{source} has `vocab_size` {saved.vocab_size} and `input_size` {saved.input_size}; the data needs {inputs}"
        )
    loaded: Any = LongConvForSequenceClassification.from_pretrained(
        source, **fields, ignore_mismatched_sizes=True, output_loading_info=True
    )
    model, report = loaded
    unfit = [*(name for name, *_ in report["mismatched_keys"]), *report["unexpected_keys"]]
    if lost := sorted(name for name in unfit if not name.startswith(_HEAD)):
        raise ValueError(f"the settings change the model's shape, so `{lost[0]}` of {source} would be lost")
    if saved.problem_type is not None and saved.id2label != model.config.id2label:  # even if there are as many
        model.classifier.reset_parameters()
    return model


def _image(row: dict[str, Any]) -> Image.Image:
    return Image.open(io.BytesIO(row["image"]))


def _collate(processor: Any, labels: labelling.Labels, rows: list[dict[str, Any]]) -> dict[str, Tensor]:
    if isinstance(processor, PixelSequenceImageProcessor):
        inputs = processor([_image(row) for row in rows], return_tensors="pt")
    else:
        texts = list(map(list, zip(*(row["texts"] for row in rows), strict=True)))
        inputs = processor(*texts, padding=True, truncation=True, return_tensors="pt")
        if inputs["input_ids"].shape[1] == 0:  # every text is empty
            inputs = processor(*texts, padding="max_length", max_length=1, return_tensors="pt")
    return {**inputs, "labels": labels.targets([row["labels"] for row in rows])}
