import numpy
import pytest
from PIL import Image

from hf_longconv import PixelSequenceImageProcessor
from hf_longconv.transformers_internals import AutoImageProcessor

GREY = numpy.array([[0, 51, 102], [153, 204, 255]], numpy.uint8)


def rotated():
    image = Image.fromarray(GREY).rotate(90, expand=True)
    image.getexif()[0x0112] = 6
    return image


@pytest.mark.parametrize(
    "image",
    [
        Image.fromarray(GREY),
        Image.fromarray(GREY).convert("RGB"),
        Image.fromarray(GREY).convert("P"),
        Image.fromarray(GREY.astype(numpy.uint16) * 257),
        Image.fromarray(numpy.stack([0 * GREY, 255 - GREY], 2)),
        rotated(),
        Image.fromarray(GREY.astype(numpy.int32) * 257),
        Image.fromarray(GREY / 255),
    ],
    ids=["grey", "colour", "palette", "16-bit", "transparent", "rotated", "32-bit", "float"],
)
def test_images_read_as_they_look_row_by_row(image, tmp_path):
    PixelSequenceImageProcessor(2, 3, [0.2], [0.4]).save_pretrained(tmp_path)
    values = AutoImageProcessor.from_pretrained(tmp_path)(image, return_tensors="pt")["input_values"]
    assert values.shape == (1, 6, 1)
    assert values.flatten().tolist() == pytest.approx([-0.5, 0, 0.5, 1, 1.5, 2], abs=1e-6)
