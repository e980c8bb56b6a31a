import math

import numpy
import opacus
import pytest
import torch
from transformers import TrainingArguments

from hf_longconv import LongConvForecastConfig, LongConvForForecasting, LongConvTrainer
from support.model_checks import ModelChecks
from support.models import assert_close, gradients, randomized

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "kernels_per_feature": 1, "prediction_length": 5}
SCALINGS = ["last", "mean", "std", None]


def forecaster(**overrides):
    return randomized(LongConvForForecasting(LongConvForecastConfig(**SIZES | overrides)))


class TestForecasting(ModelChecks):
    auto_class = "AutoModelForTimeSeriesPrediction"
    lora_targets = ["out_proj"]
    takes_attention_mask = False
    dtype_of_bfloat16_output = torch.float32

    @pytest.fixture
    def model(self):
        return forecaster(series_mean=[1, 2], series_std=[0.5, 3])

    def inputs(self, batch, length):
        return {"past_values": torch.randn(batch, length, 2), "past_observed_mask": torch.rand(batch, length, 2) > 0.2}

    def batch(self, batch, length):
        return self.inputs(batch, length) | {"future_values": torch.randn(batch, 5, 2)}

    @pytest.mark.filterwarnings("ignore:Full backward hook")
    def test_opacus_gives_each_rows_gradient(self, model, monkeypatch):
        batch = self.batch(3, 12)
        with pytest.raises(ValueError, match="one series"):
            opacus.GradSampleModule(model.train())(**batch)
        monkeypatch.setattr(self, "padded_batch", lambda: {name: x[..., :1] for name, x in batch.items()})
        super().test_opacus_gives_each_rows_gradient(forecaster())

    def test_trainer_reports_the_loss(self, model, tmp_path):
        batch = self.batch(4, 7)
        rows = [{name: tensor[row] for name, tensor in batch.items()} for row in range(4)]
        scores = LongConvTrainer(model, TrainingArguments(tmp_path, use_cpu=True)).evaluate(rows)
        assert scores["eval_loss"] == pytest.approx(model(**batch).loss.item())


class TestForecastingWithALinearPath(TestForecasting):
    @pytest.fixture
    def model(self):
        return forecaster(series_mean=[1, 2], series_std=[0.5, 3], linear_path=True)


@pytest.mark.parametrize("taps", [4, 20])
def test_the_linear_path_is_a_convolution_of_kernel_length_taps_for_each_step_ahead(taps):
    model, past = forecaster(scaling=None, linear_path=True, kernel_length=taps), torch.randn(9)
    model.head.weight.data.zero_(), model.head.bias.data.zero_()
    kernels = model.linear_path.weight.detach().flip(1) / taps
    expected = [numpy.convolve(past, kernel)[8] for kernel in kernels]
    assert model(past[None, :, None]).prediction_outputs.flatten().tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_forecasts_are_in_the_users_units_and_each_series_is_its_own(scaling):
    model, past, future = forecaster(scaling=scaling), torch.randn(3, 9, 2), torch.randn(3, 5, 2)
    plain = model(past, future_values=future)
    assert plain.loss.item() == pytest.approx((plain.prediction_outputs - future).square().mean().item())
    assert_close(model(past[..., 1:]).prediction_outputs, plain.prediction_outputs[..., 1:])
    model.config.series_mean, model.config.series_std = [500, 0], [100, 0.001]
    mean, std = torch.tensor([500, 0]), torch.tensor([100, 0.001])
    scaled = model(mean + std * past, future_values=mean + std * future)
    assert_close((scaled.prediction_outputs - mean) / std, plain.prediction_outputs)
    assert_close(scaled.loss, plain.loss)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_missing_values_are_not_read(scaling):
    model, past, future = forecaster(scaling=scaling), torch.randn(3, 9, 2), torch.randn(3, 5, 2)
    seen, counted = torch.rand(past.shape) > 0.4, torch.rand(future.shape) > 0.4
    seen[0, :, 0] = False
    masked = gradients(
        model, past_values=past, past_observed_mask=seen, future_values=future, future_observed_mask=counted
    )
    holed = gradients(model, past_values=past.where(seen, math.nan), future_values=future.where(counted, math.nan))
    assert masked.isfinite().all()
    assert torch.equal(masked, holed)


def test_a_fresh_model_repeats_the_last_observed_value():
    model = LongConvForForecasting(LongConvForecastConfig(**SIZES, scaling="last"))
    assert model(torch.tensor([[[4.0], [7.0], [math.nan]]])).prediction_outputs.flatten().tolist() == [7] * 5


@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_window_with_nothing_observed_is_centred_on_the_series_mean(scaling):
    model = forecaster(scaling=scaling, series_mean=[500], series_std=[10])
    assert model(torch.full((1, 4, 1), math.nan)).loc.item() == 500


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="`past_values`"):
        forecaster(series_mean=[0, 0], series_std=[1, 1])(torch.zeros(1, 4, 1))
    with pytest.raises(ValueError, match=r"`future_values` must have shape \(1, 5, 1\)"):
        forecaster()(torch.zeros(1, 4, 1), future_values=torch.zeros(1, 1, 1))


def test_a_window_is_scaled_by_the_mean_and_deviation_of_its_observed_values():
    output = forecaster(scaling="std")(torch.tensor([[[4.0], [math.nan], [10.0]]]))
    assert (output.loc.item(), output.scale.item()) == pytest.approx((7, 3), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-25, 1e-4, 1e25])
def test_standardised_windows_give_one_forecast_in_any_units(unit):
    model = randomized(LongConvForForecasting(LongConvForecastConfig(hidden_size=8, num_hidden_layers=1)))
    past = torch.randn(3, 24, 2)
    past[1], past[2, :20] = 3.0, torch.nan
    torch.testing.assert_close(model(past * unit)[0] / unit, model(past)[0], atol=1e-4, rtol=1e-4)
    model(past.requires_grad_())[0].sum().backward()
    assert past.grad.isfinite().all()


@pytest.mark.parametrize("scaling", ["std", "last", None])
def test_a_row_of_some_series_gives_what_the_whole_row_gives(scaling):
    units = {"series_mean": [0, 50, -3], "series_std": [1, 20, 0.1], "scaling": scaling}
    model = randomized(LongConvForForecasting(LongConvForecastConfig(hidden_size=8, num_hidden_layers=1, **units)))
    past, chosen = torch.randn(2, 24, 3), torch.tensor([[2], [1]])
    own = chosen[:, None].expand(-1, 24, -1)
    torch.testing.assert_close(model(past.gather(2, own), series_indices=chosen)[0], model(past)[0].gather(2, own))
