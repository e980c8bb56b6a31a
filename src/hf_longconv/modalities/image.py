"""Images, which a model reads in two dimensions or as a sequence of pixels."""

import dataclasses
import io
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy
from PIL import Image

from hf_longconv.common.options import described, require, require_positive
from hf_longconv.data import raw_images
from hf_longconv.data.examples import Example, sample_rows
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.modalities.reader import Reader
from hf_longconv.training.recipes import Recipe

_GRID = "longconv_image"
_IMAGES_FOR_STATISTICS = 2000
_LONGEST_SIDE = 4096  # the operator's longest input is its square


@dataclasses.dataclass(kw_only=True)
class ImageFlags:
    """The flags for reading images."""

    image_column_name: str = described("image", "the column of images or of their paths, in a table or on the Hub")


@dataclasses.dataclass(kw_only=True)
class ImageTrainingFlags(ImageFlags):
    """The flags for training on images."""

    image_size: int | None = described(None, "images are resized to this side; by default, to the first one's size")
    grayscale: bool = described(False, "one number for each pixel, in place of three")
    stretch_kernels: bool = described(False, "resize a saved pixel-sequence model's kernels to suit --image_size")

    def __post_init__(self) -> None:
        require_positive(self, "image_size")
        require(self, "image_size", (self.image_size or 0) <= _LONGEST_SIDE, f"at most {_LONGEST_SIDE:,}")


class ImageFiles(Reader):
    """Reads images in any format that Pillow knows. An example's content is the bytes of its file."""

    plural, column = "images", "image"

    def recognises(self, path: Path) -> bool:
        return self.fills_class_folders(path)

    def suffixes(self) -> Collection[str]:
        return Image.registered_extensions()

    def columns(self) -> list[str]:
        return [self.options.image_column_name]

    def from_file(self, content: bytes, name: str) -> bytes:
        return content

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> bytes:
        image = cells[0] if isinstance(cells[0], dict) else {"path": cells[0]}  # as `datasets` stores one, or a path
        path = folder / str(image.get("path"))
        return image.get("bytes") or (path.read_bytes() if path.is_file() else b"")

    def feature(self) -> Any:
        import datasets

        return datasets.Value("binary")

    def is_readable(self, content: bytes) -> bool:
        return _decoded(content) is not None

    def read_own_format(self, path: Path) -> Iterator[Example] | None:
        return None if path.is_dir() else raw_images.read_raw(path)

    def source_files(self, path: Path) -> list[Path]:
        return [*super().source_files(path), raw_images.idx_labels_path(path)]


class Images(Modality):
    """Images, as a grid or as a sequence of pixels."""

    reader_class, input_names = ImageFiles, ["pixel_values", "input_values"]
    reading_flags, training_flags = ImageFlags, ImageTrainingFlags
    recorded_flags = ["image_size", "stretch_kernels"]
    models = Modality.models | {_GRID: ("LongConvImageConfig", "LongConvForImageClassification")}

    def check_options(self) -> None:
        has_both = self.options.model_name_or_path and self.options.image_size
        if self.options.stretch_kernels and not has_both:
            raise ValueError("--stretch_kernels needs a saved model, --model_name_or_path, and the new --image_size")

    def load_model(self, load: Callable[[dict[str, Any]], Any], fields: dict[str, Any]) -> Any:
        if not self.options.stretch_kernels:
            return load(fields)
        from hf_longconv.modalities.stretching import KERNEL_FIELDS, stretched_model

        saved = _load_processor(self.options.model_name_or_path)
        if "input_values" not in saved.model_input_names or saved.height != saved.width:
            raise ValueError("--stretch_kernels is for a model that reads square images as sequences of pixels")
        if saved.width == self.options.image_size:
            return load(fields)
        model = load({name: value for name, value in fields.items() if name not in KERNEL_FIELDS})
        return stretched_model(model, saved.width, self.options.image_size, fields)

    def make_processor(self, splits: dict[str, Any], model_type: str, edition: int) -> Any:
        from hf_longconv.models.image_processing_longconv import (
            LongConvImageProcessor,
            PixelSequenceImageProcessor,
            as_it_looks,
        )

        options, rows = self.options, next(iter(splits.values()))
        if options.model_name_or_path:
            processor = _load_processor(options.model_name_or_path)
            if options.grayscale and len(processor.image_mean) != 1:
                raise ValueError(f"--grayscale does not fit {options.model_name_or_path}, which reads colour")
            if options.image_size:
                processor.height = processor.width = options.image_size
            return processor
        side = options.image_size
        width, height = (side, side) if side else as_it_looks(_decoded(rows[0]["image"])).size
        channels = 1 if options.grayscale else 3
        plain = PixelSequenceImageProcessor(height, width, [0] * channels, [1] * channels)
        sample = sample_rows(rows, _IMAGES_FOR_STATISTICS)
        images = (plain(_decoded(row["image"]))["input_values"][0].astype(float) for row in sample)
        mean, square = numpy.mean([(pixels.mean(0), numpy.square(pixels).mean(0)) for pixels in images], 0)
        kind = LongConvImageProcessor if model_type == _GRID else PixelSequenceImageProcessor
        return kind(height, width, mean.tolist(), numpy.sqrt((square - mean**2).clip(1e-6)).tolist())

    def renew_processor(self, processor: Any, rows: Any) -> list[str]:
        return ["the scale of its pixels"]

    def describe_inputs(self, processor: Any, rows: Any) -> str:
        count = len(processor.image_mean)
        return f"An image has {count} channel{'s' * (count > 1)} of {processor.height} by {processor.width} pixels."

    def config_fields(self, processor: Any, model_type: str) -> dict[str, Any]:
        channels = len(processor.image_mean)
        grid = {"num_channels": channels, "kernel_height": processor.height, "kernel_width": processor.width}
        return {"input_size": channels} | (grid if model_type == _GRID else {})

    def batch(self, processor: Any, contents: list[Any]) -> Tensors:
        return dict(processor(list(map(_decoded, contents)), return_tensors="pt"))

    def default_recipe(self, rows: Any, fields: dict[str, Any]) -> Recipe:
        recipe = super().default_recipe(rows, fields)
        if self.options.model_type == "longconv":
            return recipe
        return {name: value for name, value in recipe.items() if name != "bidirectional"} | {"model_type": _GRID}

    def encode_file(self, model: Any, source: str, path: Path) -> Iterator[tuple[dict[str, Any], Tensors]]:
        processor = _load_processor(source)
        for example in self.reader.read_unlabelled(path):
            if (image := _decoded(example.content)) is None:
                raise ValueError(f"{example.place} is no readable image")
            yield example.record, {name: rows[0] for name, rows in processor(image, return_tensors="pt").items()}

    def body_inputs(self, model: Any, batch: Tensors) -> Tensors:
        if (pixels := batch.get("pixel_values")) is None:
            return batch
        return {"input_values": pixels.flatten(2).mT, "image_width": pixels.shape[3]}


def _decoded(content: bytes) -> Any:
    """The image, or None if it is unreadable."""
    try:
        (image := Image.open(io.BytesIO(content))).load()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return None
    return image


def _load_processor(source: str) -> Any:
    from hf_longconv.integration.pretrained import naming_damage
    from hf_longconv.transformers_internals import AutoImageProcessor

    with naming_damage(source, "the image processor"):
        return AutoImageProcessor.from_pretrained(source)
