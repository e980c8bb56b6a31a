import math

import pytest
import torch
from transformers import AutoModel

from hf_longconv import LongConvFMRIConfig, LongConvFMRIForClassification, LongConvFMRIForPreTraining
from support.model_checks import ModelChecks
from support.models import assert_close, randomized

SIZES = {"input_size": 3, "hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 8, "kernel_dropout": 0}


def tiny_fmri(model_class):
    return randomized(model_class(LongConvFMRIConfig(**SIZES)))


class TestUpstream(ModelChecks):
    auto_class = "AutoModelForPreTraining"

    @pytest.fixture
    def model(self):
        return tiny_fmri(LongConvFMRIForPreTraining)

    def inputs(self, batch, length):
        return {"input_values": torch.randn(batch, length, 3), "sampling_interval": 0.5 + torch.rand(batch)}

    def labels(self, inputs):
        return inputs["input_values"]


class TestDownstream(TestUpstream):
    auto_class = "AutoModelForSequenceClassification"

    @pytest.fixture
    def model(self):
        return tiny_fmri(LongConvFMRIForClassification)

    def labels(self, inputs):
        return torch.randint(2, (len(inputs["input_values"]),))


def test_the_loss_is_the_absolute_error_of_each_next_time_point_from_its_past_alone():
    model, run = tiny_fmri(LongConvFMRIForPreTraining), torch.randn(1, 7, 3)
    errors = [(model(run[:, :time], 2.0).prediction_outputs[:, -1] - run[:, time]).abs().mean() for time in range(1, 7)]
    assert_close(model(run, 2.0, labels=run).loss, torch.stack(errors).mean())
    assert not torch.allclose(model(run, 2.0)[0], model(run, 0.7)[0], atol=1e-3)


@pytest.mark.parametrize("model_class", [LongConvFMRIForPreTraining, LongConvFMRIForClassification])
def test_padding_on_either_side_changes_nothing(model_class):
    model, run = tiny_fmri(model_class), torch.randn(1, 6, 3)
    padded = torch.nn.functional.pad(run, (0, 0, 2, 3), value=math.nan)
    labels = (run, padded) if model_class is LongConvFMRIForPreTraining else (torch.tensor([1]),) * 2
    assert_close(model(padded, 2.0, padded[..., 0].isfinite(), labels[1]).loss, model(run, 2.0, labels=labels[0]).loss)


def test_the_classifier_and_the_body_load_the_upstream_weights(tmp_path):
    upstream, run = tiny_fmri(LongConvFMRIForPreTraining), torch.randn(1, 6, 3)
    upstream.save_pretrained(tmp_path)
    for body in (AutoModel.from_pretrained(tmp_path), LongConvFMRIForClassification.from_pretrained(tmp_path).model):
        assert torch.equal(body(run, 2.0).last_hidden_state, upstream.model(run, 2.0).last_hidden_state)


@pytest.mark.parametrize(
    ("length", "interval", "name"), [(101, 2, "max_position_embeddings"), (5, 2000, "seconds"), (5, [1, 2], "each")]
)
def test_what_does_not_fit_is_named(length, interval, name):
    with pytest.raises(ValueError, match=name):
        tiny_fmri(LongConvFMRIForPreTraining)(torch.zeros(1, length, 3), interval)


def test_a_sampling_interval_takes_the_embedding_of_the_nearest_multiple():
    model, run = tiny_fmri(LongConvFMRIForPreTraining), torch.randn(1, 2, 3)
    below, above, further = (model(run, seconds).prediction_outputs for seconds in (0.66, 0.74, 0.76))
    assert torch.equal(below, above)
    assert not torch.equal(above, further)
