"""The forecaster's linear path, its default recipe, and its time step."""

import json
from pathlib import Path

import numpy
import pandas
import pytest
import torch

from hf_longconv import cli
from hf_longconv.tasks.forecasting.build import build, default_recipe
from hf_longconv.tasks.forecasting.options import Forecasting
from support.scripts import refusal, train, weights, write_series

TINY = {"hidden_size": 8, "num_hidden_layers": 1, "prediction_length": 3, "linear_path": True}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(values, step="h", name="a.csv"):
    pandas.DataFrame(values, pandas.date_range("2020", periods=len(values), freq=step, name="date")).add_prefix(
        "s"
    ).to_csv(name)
    return name


@pytest.mark.parametrize("scaling", ["mean", "std"])
def test_a_new_model_starts_as_a_ridge_regression(monkeypatch, scaling):
    monkeypatch.setattr("hf_longconv.tasks.forecasting.ridge._PENALTIES", [0.1])
    values = numpy.random.default_rng(0).normal(size=200).cumsum()
    task = build(Forecasting(train_file=write(values)), TINY | {"context_length": 8, "scaling": scaling})
    windows = numpy.lib.stride_tricks.sliding_window_view(values[:140], 11)
    past, future = numpy.split((windows - windows[:, :8].mean(1, keepdims=True)) / values[:140].std(), [8], 1)
    taps = numpy.linalg.solve(past.T @ past + 0.1 * len(past) * numpy.eye(8), past.T @ future)
    level = values[-8:].mean()
    assert task.forecast()[:, 0] == pytest.approx(level + (values[-8:] - level) @ taps, abs=1e-4)


def test_only_a_long_linear_path_sees_a_long_season():
    values = numpy.tile(numpy.random.default_rng(0).normal(size=20), 20)
    values[[50, 133]] = numpy.nan
    options, fields = Forecasting(train_file=write(values)), TINY | {"context_length": 40}
    long, short = (build(options, fields | {"kernel_length": taps}).forecast()[:, 0] for taps in (40, 4))
    assert abs(long - values[:3]).max() < 0.05 < abs(short - values[:3]).mean()


def test_mirrored_windows_hold_no_drift():
    options = Forecasting(train_file=write(numpy.arange(100.0)), mirror_windows=True)
    windows = build(options, TINY).splits["train"]
    batch = windows.__getitems__(list(range(len(windows))))
    rises = (batch["future_values"] - batch["past_values"])[:, 0, 0]
    assert sorted(rises.tolist()) == [-3] * 65 + [3] * 65


@pytest.mark.parametrize(
    ("steps", "count", "step", "expected"),
    [(5000, 1, "h", (672, None, 32)), (5000, 3, "h", (672, None, 66)), (80, 9, "QS", (24, True, 256))],
)
def test_the_default_recipe_follows_the_season_and_the_size(steps, count, step, expected):
    options = Forecasting(train_file=write(numpy.random.default_rng(0).normal(size=(steps, count)).round(2), step))
    recipe = default_recipe(options, {"prediction_length": 8}, "out")
    assert tuple(map(recipe.get, ("context_length", "mirror_windows", "per_device_train_batch_size"))) == expected


def test_fine_tuning_keeps_the_linear_path_unless_the_horizon_changes(capsys):
    train("forecasting", Path("out"), train_file=write_series("a.csv", 90, 1), prediction_length=3, max_steps=1)
    options = Forecasting(train_file=write_series("b.csv", 120, 2), model_name_or_path="out")
    kept, refitted = (build(options, fields).model.linear_path.weight for fields in ({}, {"prediction_length": 5}))
    assert torch.equal(kept, weights(Path("out"))["linear_path.weight"])
    assert refitted.any(1).tolist() == [True] * 5
    command = "train forecasting --train_file a.csv --model_name_or_path out --max_steps 0 --prediction_length 5"
    assert "as it was trained for 3" in refusal(capsys, f"{command} --output_dir other")


def test_predict_refuses_another_time_step_if_the_model_recorded_its_own(capsys):
    values = numpy.random.default_rng(0).normal(size=90)
    train("forecasting", Path("out"), train_file=write(values), prediction_length=3, max_steps=1)
    message = refusal(capsys, f"predict out {write(values, 'D', 'days.csv')}")
    assert "a time step of 1 day, and the model was trained on a step of 1 hour" in message
    config = json.loads(Path("out/config.json").read_text())
    del config["time_step"]
    Path("out/config.json").write_text(json.dumps(config))
    assert cli.main(["predict", "out", "days.csv"]) == 0
