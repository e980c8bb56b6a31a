import types

import numpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.nn import functional
from transformers import pipeline

from hf_longconv import LongConvForImageClassification, LongConvImageConfig, LongConvImageProcessor
from hf_longconv.models.convolution_longconv import regularize
from hf_longconv.models.inputs_longconv import BatchLayout
from hf_longconv.models.kernels_longconv import KERNEL_INITS
from hf_longconv.models.modeling_longconv_image import LongConv2d
from support.model_checks import ModelChecks
from support.models import randomized, tiny_config
from support.numerics import relative_error

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_height": 4, "kernel_width": 3, "num_labels": 4}
SIDE = st.integers(1, 7)


def tiny_image_model(**overrides):
    return randomized(LongConvForImageClassification(LongConvImageConfig(**SIZES | overrides)))


class TestImageClassification(ModelChecks):
    auto_class = "AutoModelForImageClassification"
    lora_targets = ["out_proj"]
    takes_attention_mask = False

    @pytest.fixture
    def model(self):
        return tiny_image_model(kernels_per_feature=1)

    def inputs(self, batch, length):
        return {"pixel_values": torch.randn(batch, 3, 5, length)}

    def labels(self, inputs):
        return torch.randint(4, (len(inputs["pixel_values"]),))


@given(height=SIDE, width=SIDE, down=SIDE, across=SIDE, smooth=st.integers(0, 2))
def test_the_layer_is_conv2d_of_the_regularised_filter(height, width, down, across, smooth):
    config = LongConvImageConfig(kernel_height=down, kernel_width=across, smooth_width=smooth, squash=0)
    conv, image = randomized(LongConv2d(3, config)), torch.randn(2, 3, height, width, requires_grad=True)
    config.squash = 0.01
    actual = conv(image.flatten(2).mT, BatchLayout(None, image_width=width)).mT.view(image.shape)

    kernel = functional.avg_pool2d(functional.pad(conv.kernel.double(), [smooth] * 4), 2 * smooth + 1, stride=1)
    kernel = kernel.sign() * (kernel.abs() - 0.01).relu()
    expected = functional.conv2d(image.double(), kernel.flip(1, 2)[:, None], padding="same", groups=3)
    expected = expected + conv.skip[:, None, None] * image
    direction, leaves = torch.randn_like(actual), [image, conv.kernel, conv.skip]
    for ours, theirs in zip(
        *([y, *torch.autograd.grad(y, leaves, direction)] for y in (actual, expected)), strict=True
    ):
        torch.testing.assert_close(ours, theirs, atol=2e-5, rtol=1e-5, check_dtype=False)


def test_smoothing_in_frequency_keeps_a_filters_centre_and_fades_its_edges():
    settings = types.SimpleNamespace(kernel_dropout=0, smooth_width=1, smooth_domain="frequency", squash=0)
    centre, edge = torch.zeros(2, 1, 31, 21)
    centre[0, 15, 10] = edge[0, 5, 3] = 1
    assert relative_error(regularize(centre, settings), centre) < 0.2
    assert regularize(edge, settings).norm() < 0.1


@pytest.mark.parametrize("name", KERNEL_INITS)
def test_fresh_filters_reach_in_every_direction(name):
    kernel = LongConv2d(64, LongConvImageConfig(kernel_height=5, kernel_width=4, kernel_init=name)).kernel
    assert kernel.shape == (64, 9, 7)
    assert (kernel.abs() > 0.001).any(0).all()


def test_the_pipeline_sees_files_as_they_look(tmp_path, monkeypatch):
    monkeypatch.setattr("builtins.input", pytest.fail)
    model, grey = tiny_image_model(), numpy.random.default_rng(0).integers(256, size=(4, 6), dtype=numpy.uint8)
    model.save_pretrained(tmp_path)
    LongConvImageProcessor(4, 6, [0.5] * 3, [0.2] * 3).save_pretrained(tmp_path)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(grey).save(tmp_path / "grey.png")
    Image.fromarray(grey).convert("P").save(tmp_path / "palette.png")
    Image.fromarray(numpy.stack([0 * grey] * 3 + [255 - grey], 2)).save(tmp_path / "transparent.png")
    Image.fromarray(grey).rotate(90, expand=True).save(tmp_path / "rotated.png", exif=exif)
    pixels = ((torch.tensor(grey) / 255 - 0.5) / 0.2).expand(1, 3, 4, 6)
    expected = model(pixels).logits.softmax(1).max().item()
    inputs = [*map(str, tmp_path.glob("*.png")), Image.open(tmp_path / "transparent.png"), grey]
    scores = [best["score"] for best, *_ in pipeline("image-classification", tmp_path)(inputs)]
    assert scores == pytest.approx([expected] * 6, abs=1e-5)


def test_what_does_not_fit_is_named():
    with pytest.raises(TypeError, match="needs a LongConvImageConfig"):
        LongConvForImageClassification(tiny_config())
    with pytest.raises(ValueError, match=r"`pixel_values` must have shape \(batch, 3,"):
        tiny_image_model()(torch.zeros(1, 5, 5, 3))
