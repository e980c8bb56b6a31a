import numpy
import pytest
import torch
from transformers import Trainer, TrainingArguments

from hf_longconv import LongConvForAudioFrameClassification, LongConvForTokenClassification, LongConvSignalConfig
from support.model_checks import ModelChecks
from support.models import assert_close, randomized, tiny_model, tokens

REGRESSION = {"problem_type": "regression", "num_labels": 2, "target_mean": [1.0, -2.0], "target_scale": [0.5, 3.0]}


def signal_tagger(**fields):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 6, "num_channels": 2}
    return randomized(LongConvForAudioFrameClassification(LongConvSignalConfig(**sizes | fields)))


class TestRegressionOfSamples(ModelChecks):
    auto_class = "AutoModelForAudioFrameClassification"
    lora_targets = ["out_proj"]
    dtype_of_bfloat16_output = torch.float32

    @pytest.fixture
    def model(self):
        return signal_tagger(**REGRESSION)

    def inputs(self, batch, length):
        return {"input_values": torch.randn(batch, length, 2)}

    def labels(self, inputs):
        return inputs["input_values"].cumsum(1).index_fill(1, torch.tensor(0), torch.nan)


class TestRegressionOfTokens(ModelChecks):
    auto_class = "AutoModelForTokenClassification"

    @pytest.fixture
    def model(self):
        return tiny_model(LongConvForTokenClassification, num_hidden_layers=1, num_labels=1, problem_type="regression")

    def labels(self, inputs):
        return inputs["input_ids"] / 10


def test_the_loss_is_in_units_of_the_scale_and_leaves_out_gaps_and_padding():
    values, labels, mask = torch.randn(2, 9, 2), torch.randn(2, 9, 2), torch.arange(9) < torch.tensor([[9], [5]])
    labels[0, 3, 1] = labels[1, 7] = torch.nan
    output = signal_tagger(**REGRESSION)(values, mask, labels)
    errors = ((output.logits - labels) / torch.tensor(REGRESSION["target_scale"]))[mask]
    assert output.loss.item() == pytest.approx(numpy.nanmean(errors.detach().numpy() ** 2), rel=1e-5)


def test_frames_get_one_class_each():
    output = signal_tagger(frame_size=4, num_labels=3)(torch.randn(2, 10, 2), labels=torch.tensor([[0, 2, -100]] * 2))
    assert output.logits.shape == (2, 3, 3)
    assert output.loss.isfinite()


@pytest.mark.parametrize("frame_size", [None, 1, 2])
@torch.no_grad()
def test_a_causal_tagger_goes_on_from_its_cache(frame_size):
    if frame_size:
        model = signal_tagger(bidirectional=False, norm_type="batch", frame_size=frame_size, **REGRESSION)
    else:
        model = tiny_model(LongConvForTokenClassification)
    inputs = torch.randn(2, 30, 2) if frame_size else tokens(2, 30)
    whole = model(inputs)
    assert "cache" not in whole
    first = model(inputs[:, :12], use_cache=True)
    assert_close(torch.cat([first.logits, model(inputs[:, 12:], cache=first.cache).logits], 1), whole.logits)


def test_a_bidirectional_tagger_refuses_a_cache():
    with pytest.raises(ValueError, match="only a causal model"):
        signal_tagger()(torch.randn(1, 4, 2), use_cache=True)


@pytest.mark.filterwarnings("ignore:'pin_memory' argument")
def test_the_stock_trainer_fits_targets_in_any_unit(tmp_path):
    fields = {"problem_type": "regression", "num_labels": 1, "target_mean": 1e-6, "target_scale": 1e-8}
    model = LongConvForAudioFrameClassification(LongConvSignalConfig(hidden_size=8, num_hidden_layers=1, **fields))
    rows = [{"input_values": x, "labels": 1e-6 + 1e-8 * x.tanh()} for x in torch.randn(8, 16)]
    arguments = TrainingArguments(tmp_path, max_steps=60, learning_rate=0.03, save_strategy="no", use_cpu=True)
    (trainer := Trainer(model, arguments, train_dataset=rows)).train()
    assert trainer.evaluate(rows)["eval_loss"] < 0.05
