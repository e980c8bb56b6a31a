"""`train` computes in bfloat16 on a GPU that has it. No GPU is used here: torch is only told that there is one."""

import dataclasses
import json

import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState

import hf_longconv
from hf_longconv.training.checkpoints import Progress
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.precision import with_default_precision


@pytest.fixture
def precision(tmp_path, monkeypatch):
    AcceleratorState._reset_state(reset_partial_state=True)
    monkeypatch.delenv("ACCELERATE_MIXED_PRECISION", raising=False)

    def chosen(flag=None, has_gpu=True, is_native=True, use_cpu=False):
        with monkeypatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", lambda: has_gpu)
            patch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: is_native or including_emulation)
            options = Housekeeping(str(tmp_path), use_cpu=use_cpu)
            return with_default_precision(Optimization(mixed_precision=flag), options).mixed_precision

    yield chosen
    AcceleratorState._reset_state(reset_partial_state=True)


def test_only_a_gpu_with_bfloat16_gets_it(precision):
    assert precision() == "bf16"
    assert precision(has_gpu=False) is precision(is_native=False) is precision(use_cpu=True) is None


def test_a_flag_or_the_launcher_decides(precision, monkeypatch):
    assert precision("no") == "no"
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    assert precision() is None


@pytest.mark.parametrize("own", [None, "bf16"])
def test_a_stopped_run_goes_on_with_its_own(precision, tmp_path, monkeypatch, own):
    (tmp_path / "checkpoint-2").mkdir()
    progress = dataclasses.asdict(Progress({"mixed_precision": own}, step=2))
    (tmp_path / "checkpoint-2" / "progress.json").write_text(json.dumps(progress))
    assert precision() == own
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")
    assert precision() == own


@pytest.mark.parametrize("first", [None, "bf16"])
def test_a_later_stage_follows_the_first(precision, first):
    Accelerator(cpu=True, mixed_precision=first)
    assert precision() == first


def test_autocast_leaves_numbers_in_the_users_units_fine():
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_labels": 1}
    image = hf_longconv.LongConvForImageClassification(hf_longconv.LongConvImageConfig(**sizes))
    fmri = hf_longconv.LongConvFMRIForClassification(hf_longconv.LongConvFMRIConfig(input_size=2, **sizes))
    for model, inputs in ((image, [torch.randn(2, 3, 4, 4)]), (fmri, [torch.randn(2, 5, 2), 2.0])):
        model.eval().classifier.bias.data.fill_(2003)
        expected = model(*inputs).logits
        with torch.autocast("cpu", torch.bfloat16):
            assert (model(*inputs).logits - expected).abs().max() < 0.1


def test_autocast_leaves_the_linear_path_of_a_forecast_alone():
    config = hf_longconv.LongConvForecastConfig(hidden_size=8, num_hidden_layers=1, linear_path=True)
    model, past = hf_longconv.LongConvForForecasting(config).eval(), torch.randn(2, config.context_length, 1)
    model.linear_path.weight.data.normal_(std=10)
    for weight in model.head.parameters():
        weight.data.zero_()
    expected = model(past).prediction_outputs
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(model(past).prediction_outputs, expected)
