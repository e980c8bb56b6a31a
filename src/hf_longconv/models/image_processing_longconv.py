"""Turns images into standardised pixels: as a grid, or as a sequence."""

from collections.abc import Sequence
from typing import Any

import numpy
from PIL import Image, ImageOps
from torch import Tensor
from transformers import BaseImageProcessor, BatchFeature
from transformers.image_transforms import to_pil_image

from .saving_longconv import SavesCode


class LongConvImageProcessor(SavesCode, BaseImageProcessor):
    """Makes `pixel_values` of shape `(batch, channels, height, width)`, from PIL images or arrays.

    Args:
        height: The height to which images are resized.
        width: The width to which images are resized.
        image_mean: What is subtracted from the pixels, on a scale from 0 to 1. One number makes images grey, and three
            make them RGB.
        image_std: What the pixels are then divided by. It has as many numbers as `image_mean`.
        **kwargs: The options of Transformers' `BaseImageProcessor`, except `size`.
    """

    model_input_names = ["pixel_values"]
    entry_module, code_module = "image_processing_hf_longconv", "image_processing_longconv"
    auto_classes = {"AutoImageProcessor": "LongConvImageProcessor"}

    def __init__(
        self,
        height: int = 32,
        width: int = 32,
        image_mean: Sequence[float] = (0.5, 0.5, 0.5),
        image_std: Sequence[float] = (0.5, 0.5, 0.5),
        **kwargs: Any,
    ) -> None:
        if "size" in kwargs:
            raise ValueError("set `height` and `width` in place of `size`")
        super().__init__(**kwargs)
        if len(image_mean) not in (1, 3) or len(image_std) != len(image_mean):
            raise ValueError("`image_mean` and `image_std` must both have one number, for grey, or three")
        self.height, self.width, self.image_mean, self.image_std = height, width, list(image_mean), list(image_std)

    def preprocess(self, images: Any, return_tensors: str | None = None) -> BatchFeature:
        is_batch = isinstance(images, list | tuple) or getattr(images, "ndim", 0) == 4
        pixels = numpy.stack([self._pixels(image) for image in (images if is_batch else [images])])
        values = ((pixels / 255 - self.image_mean) / self.image_std).astype(numpy.float32)
        return BatchFeature({self.model_input_names[0]: self._arrange(values)}, tensor_type=return_tensors)

    def _arrange(self, values: numpy.ndarray) -> numpy.ndarray:
        return values.transpose(0, 3, 1, 2)

    def _pixels(self, image: Any) -> numpy.ndarray:
        if isinstance(image, numpy.ndarray | Tensor):
            image = to_pil_image(image[..., None] if image.ndim == 2 else image)
        if not isinstance(image, Image.Image):
            raise TypeError(f"`images` must be PIL images or arrays, got {type(image).__name__}")
        image = as_it_looks(image).convert("L" if len(self.image_mean) == 1 else "RGB")
        image = image.resize((self.width, self.height), Image.Resampling.BILINEAR)
        return numpy.asarray(image).reshape(self.height, self.width, -1)


class PixelSequenceImageProcessor(LongConvImageProcessor):
    """Makes `input_values` of shape `(batch, height × width, channels)`, row by row.

    It prepares images for a model of sequences, and takes the arguments of `LongConvImageProcessor`.
    """

    model_input_names = ["input_values"]
    auto_classes = {"AutoImageProcessor": "PixelSequenceImageProcessor"}

    def _arrange(self, values: numpy.ndarray) -> numpy.ndarray:
        return values.reshape(len(values), -1, len(self.image_mean))


def as_it_looks(image: Image.Image) -> Image.Image:
    """Returns the image as a viewer shows it: upright, in eight bits, and over white where it is transparent."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # `convert` would clip it
        values = numpy.asarray(image)
        white = 65535 if image.mode.startswith("I;16") or values.max() > 255 else 255 if values.max() > 1 else 1
        return Image.fromarray((values / white * 255).clip(0, 255).round().astype(numpy.uint8))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image
