"""Loading a model with a longer `kernel_length`."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from hf_longconv import (
    LongConvConfig,
    LongConvForCausalLM,
    LongConvForecastConfig,
    LongConvForForecasting,
    LongConvForSequenceClassification,
)
from hf_longconv.models.convolution_longconv import LongConv, regularize

SIZES = {"vocab_size": 16, "hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 24}


def saved(kind, config, folder):
    torch.manual_seed(0)
    model = kind(config).eval()
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    return model


def kernels(model):
    return [x for conv in model.modules() if isinstance(conv, LongConv) for x in conv.kernels()]


@pytest.mark.parametrize("form", ["direct", "decay", "wavelet", "recursive"])
@pytest.mark.parametrize("length", [30, 100])
def test_every_form_keeps_its_taps_and_saves_at_the_new_length(tmp_path, form, length):
    kind, config = LongConvForSequenceClassification, {"block_type": "s4", "bidirectional": True, "kernel_form": form}
    model = saved(kind, LongConvConfig(**SIZES, **config), tmp_path)
    kind.from_pretrained(tmp_path, kernel_length=length).save_pretrained(tmp_path / "longer")
    longer = kind.from_pretrained(tmp_path / "longer")
    for old, new in zip(kernels(model), kernels(longer), strict=True):
        assert new.shape[1] == length
        torch.testing.assert_close(new[:, :24], old, atol=1e-5, rtol=1e-4)
    ids = torch.randint(16, (2, 24))
    torch.testing.assert_close(longer(ids).logits, model(ids).logits)


@pytest.mark.parametrize("smooth_width", [0, 2])
def test_new_taps_start_at_nothing_and_can_learn(tmp_path, smooth_width):
    config = LongConvConfig(**SIZES, squash=0.003, smooth_width=smooth_width)
    model, ids = saved(LongConvForCausalLM, config, tmp_path), torch.randint(16, (2, 24 if smooth_width else 200))
    longer = AutoModelForCausalLM.from_pretrained(tmp_path, kernel_length=100)
    torch.testing.assert_close(longer(ids).logits, model(ids).logits)
    for kernel in kernels(longer):
        (gradient,) = torch.autograd.grad(regularize(kernel, longer.config).sum(), kernel)
        assert gradient[:, 30:].count_nonzero() > 0.9 * gradient[:, 30:].numel()


def test_a_forecasters_linear_path_grows_too(tmp_path):
    config = LongConvForecastConfig(context_length=20, prediction_length=4, hidden_size=8, linear_path=True)
    model, past = saved(LongConvForForecasting, config, tmp_path), torch.randn(2, 20, 1)
    longer = LongConvForForecasting.from_pretrained(tmp_path, kernel_length=60)
    torch.testing.assert_close(longer(past)[0], model(past)[0])


def test_recursive_kernels_may_be_shortened_too(tmp_path):
    model = saved(LongConvForCausalLM, LongConvConfig(**SIZES, kernel_form="recursive"), tmp_path)
    ids = torch.randint(16, (2, 10))
    torch.testing.assert_close(
        LongConvForCausalLM.from_pretrained(tmp_path, kernel_length=10)(ids).logits, model(ids).logits
    )


@pytest.mark.parametrize(
    "fields", [{"block_type": "hyena"}, {"butterfly_block_size": 4}, {"smooth_width": 1, "smooth_domain": "frequency"}]
)
def test_kernels_that_would_change_are_refused(tmp_path, fields):
    saved(LongConvForSequenceClassification, LongConvConfig(**SIZES, **fields), tmp_path)
    with pytest.raises(ValueError, match="its own `kernel_length`, 24, and not 48"):
        LongConvForSequenceClassification.from_pretrained(tmp_path, kernel_length=48, ignore_mismatched_sizes=True)
