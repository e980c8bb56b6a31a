"""Turns examples into a classifier's inputs."""

import io
import warnings
from typing import Any

import numpy
import torch
from datasets import Dataset
from PIL import Image
from pyarrow import compute
from torch import Tensor
from transformers import AutoImageProcessor

from hf_longconv.data import labels as labelling
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.data.cutting import is_cut, shortened
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.lra.listops import listops_tokenizer
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.data.words import WORDS, train_words
from hf_longconv.models.image.processing import LongConvImageProcessor, PixelSequenceImageProcessor, as_it_looks
from hf_longconv.models.pretrained import naming_damage
from hf_longconv.training.classification.options import Classification
from hf_longconv.training.task import EDITION

_IMAGES_FOR_STATISTICS, _TEXTS_FOR_WORDS = 2000, 100_000
_CHARACTERS_A_WORD = 25  # at most, with its space
_TEXTS_FOR_CUTS = 300


def make_tokenizer(options: Classification, rows: Dataset | None = None, edition: int = EDITION) -> Any:
    """Only `words` needs the training `rows`."""
    name = options.tokenizer_name or options.model_name_or_path
    tokenizer: Any
    if name == WORDS:
        if rows is None or options.model_name_or_path:
            raise ValueError("--tokenizer_name words is trained on the training data, for a fresh model")
        read = _CHARACTERS_A_WORD * options.max_seq_length if options.max_seq_length and edition > 1 else None
        batches = sample_rows(rows, _TEXTS_FOR_WORDS).select_columns("texts").iter(16)
        tokenizer = train_words(text[:read] for batch in batches for texts in batch["texts"] for text in texts)
    elif name in (None, "bytes"):
        tokenizer = listops_tokenizer() if options.task == "listops" and not name else byte_tokenizer()
    else:
        tokenizer = load_tokenizer(str(name))
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.model_max_length = options.max_seq_length or tokenizer.model_max_length
    return tokenizer


def warn_of_cut_texts(tokenizer: Any, rows: Dataset, split: str) -> None:
    """Says how many of `rows` lose their end. Among many long ones, it counts a sample that spans their lengths."""
    limit, sizes = tokenizer.model_max_length, list[int]()
    for batch in rows.select_columns("texts").with_format("arrow").iter(256):
        lengths = compute.binary_length(compute.list_flatten(batch["texts"])).to_numpy()
        sizes += lengths.reshape(len(batch), -1).sum(1).tolist()
    # A token takes at least a byte, and a tokenizer adds a few of its own.
    long = [row for row in numpy.argsort(sizes)[::-1].tolist() if sizes[row] + 8 > limit]
    sample = long[:: -(-len(long) // _TEXTS_FOR_CUTS) or 1]
    if cut := sum(is_cut(tokenizer, rows[row]["texts"], limit) for row in sample):
        count = f"{cut:,}" if sample == long else f"about {round(cut / len(sample) * len(long)):,}"
        warnings.warn(
            f"{count} of the {len(rows):,} {split} texts are cut to {limit:,} tokens; --max_seq_length sets that",
            stacklevel=1,
        )


def make_image_processor(options: Classification, rows: Dataset, is_grid: bool) -> Any:
    if options.model_name_or_path:
        with naming_damage(options.model_name_or_path, "the image processor"):
            processor = AutoImageProcessor.from_pretrained(options.model_name_or_path)
        if options.grayscale and len(processor.image_mean) != 1:
            raise ValueError(f"--grayscale does not fit {options.model_name_or_path}, which reads colour")
        processor.height, processor.width = (
            options.image_size or processor.height,
            options.image_size or processor.width,
        )
        return processor
    sample = sample_rows(rows, _IMAGES_FOR_STATISTICS)
    width, height = (options.image_size,) * 2 if options.image_size else as_it_looks(_image(rows[0])).size
    channels = 1 if options.grayscale else 3
    plain = PixelSequenceImageProcessor(height, width, [0] * channels, [1] * channels)
    images = (plain(_image(row))["input_values"][0].astype(float) for row in sample)
    mean, square = numpy.mean([(pixels.mean(0), numpy.square(pixels).mean(0)) for pixels in images], 0)
    kind = LongConvImageProcessor if is_grid else PixelSequenceImageProcessor
    return kind(height, width, mean.tolist(), numpy.sqrt((square - mean**2).clip(1e-6)).tolist())


def _image(row: dict[str, Any]) -> Image.Image:
    return Image.open(io.BytesIO(row["image"]))


def collate(processor: Any, labels: labelling.Labels, rows: list[dict[str, Any]]) -> dict[str, Tensor]:
    inputs: Any
    if isinstance(processor, LongConvImageProcessor):
        inputs = processor([_image(row) for row in rows], return_tensors="pt")
    else:
        columns = zip(*(row["texts"] for row in rows), strict=True)
        texts = [[shortened(processor, text, processor.model_max_length) for text in column] for column in columns]
        # Through numpy: the tokenizer's own tensors take far longer, and would keep the GIL from the training thread.
        padded = processor(*texts, padding=True, truncation=True)
        inputs = {name: torch.from_numpy(numpy.array(ids, numpy.int64)) for name, ids in padded.items()}
        if inputs["input_ids"].shape[1] == 0:  # every text is empty
            inputs = {name: ids.new_zeros(len(rows), 1) for name, ids in inputs.items()}
    return {**inputs, "labels": labels.targets([row["labels"] for row in rows])}
