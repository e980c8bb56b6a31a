import csv
from pathlib import Path

import numpy
import pandas
import pytest
import torch
from hf_longconv.training.fmri import FMRI, fmri_task
from huggingface_hub import ModelCard
from PIL import Image
from transformers import AutoModel

import fmri
import forecasting
from hf_longconv.tasks.forecasting.task import Windows
from support.model_checks import run_card_snippet
from support.scripts import run_script, weights

RECIPES = Path(forecasting.__file__).parent / "recipes"
TINY = {"hidden_size": 8, "num_hidden_layers": 1}
NAMES = ["=SUM(A1)", "Preis $\\x$ é"]


def waves(steps):
    wave = numpy.sin(numpy.arange(steps) * numpy.pi / 3)
    return pandas.DataFrame(
        {NAMES[0]: 5000 + 100 * wave, NAMES[1]: wave / 100}, pandas.date_range("2024-01-01", periods=steps)
    )


def test_a_users_csv_gives_a_forecast_in_its_units_and_a_saved_model_gives_it_again(tmp_path):
    data = waves(206)[:200].drop(waves(206).index[50:53])[::-1]
    data.to_csv(tmp_path / "data.csv", sep=";", decimal=",", encoding="utf-16", date_format="%d.%m.%Y")
    flags = {
        "recipe": RECIPES / "forecasting/small.yaml",
        "train_file": tmp_path / "data.csv",
        "context_length": 6,
        "prediction_length": 6,
    }
    results = run_script(
        forecasting,
        tmp_path / "out",
        **flags,
        **TINY,
        max_steps=120,
        eval_steps=60,
        learning_rate=0.03,
        kernel_learning_rate=0.03,
    )
    assert results["test_mse"] < 0.02 * results["test_last_value_mse"]
    assert results["missing_values"] == 6
    header, *rows = csv.reader((tmp_path / "out" / "forecast.csv").read_text("utf-8-sig").splitlines())
    assert header == ["time", "'=SUM(A1)", NAMES[1]]
    assert [row[0] for row in rows] == list(waves(206).index[200:].astype(str))
    errors = numpy.array([row[1:] for row in rows], float) - waves(206)[200:].to_numpy()
    assert (numpy.abs(errors) < [30, 0.003]).all()
    assert Image.open(tmp_path / "out" / "forecast.png").format == "PNG"
    run_card_snippet(ModelCard.load(tmp_path / "out" / "README.md").text)

    data[:6][NAMES[::-1]].to_csv(tmp_path / "recent.csv")
    run_script(
        forecasting,
        tmp_path / "again",
        train_file=tmp_path / "recent.csv",
        model_name_or_path=tmp_path / "out",
        max_steps=0,
    )
    first, again = (pandas.read_csv(tmp_path / name / "forecast.csv") for name in ("out", "again"))
    pandas.testing.assert_frame_equal(first, again)

    (data[:6] / 1e6).to_csv(tmp_path / "recent.csv")
    with pytest.warns(UserWarning, match="another scale"):
        run_script(
            forecasting,
            tmp_path / "again",
            train_file=tmp_path / "recent.csv",
            model_name_or_path=tmp_path / "out",
            max_steps=0,
        )
    assert list(pandas.read_csv(tmp_path / "again" / "forecast.csv").iloc[:, 1] * 1e6) == pytest.approx(
        list(first.iloc[:, 1]), rel=1e-3
    )


@pytest.mark.parametrize("path", sorted(RECIPES.glob("forecasting/etth1*")), ids=lambda path: path.stem)
def test_etth1s_scores_follow_the_usual_protocol(tmp_path, path):
    values = numpy.random.default_rng(0).normal(size=14500).cumsum()
    pandas.DataFrame({"HUFL": 0.5, "OT": values}, pandas.date_range("2016-07-01", periods=14500, freq="h")).to_csv(
        tmp_path / "ett.csv"
    )
    flags = {"recipe": path, "train_file": tmp_path / "ett.csv", "prediction_length": 4, "context_length": 6}
    results = run_script(forecasting, tmp_path / "out", **flags, **TINY, per_device_eval_batch_size=1000)
    windows = torch.tensor(values[11520 - 6 : 14400]).float().unfold(0, 10, 1)[..., None]
    forecasts = {
        "test_": AutoModel.from_pretrained(tmp_path / "out")(windows[:, :6])[0],
        "test_last_value_": windows[:, 5:6],
    }
    for name, forecast in forecasts.items():
        errors = (forecast - windows[:, 6:]) / values[:8640].std()
        assert results[f"{name}mse"] == pytest.approx(errors.square().mean().item(), rel=1e-4)
        assert results[f"{name}mae"] == pytest.approx(errors.abs().mean().item(), rel=1e-4)


def test_a_short_file_and_a_users_forecast_are_refused(tmp_path):
    waves(60).to_csv(tmp_path / "forecast.csv")
    with pytest.raises(ValueError, match="60 steps, and the 12 for `train` hold no window"):
        run_script(forecasting, tmp_path, train_file=tmp_path / "forecast.csv", **TINY)
    with pytest.raises(FileExistsError, match=r"forecast\.csv"):
        run_script(forecasting, tmp_path, train_file=tmp_path / "forecast.csv", prediction_length=2, **TINY)


def test_both_fmri_stages_learn_what_is_there(tmp_path):
    generator = numpy.random.default_rng(0)
    marks = numpy.zeros(600, int)
    marks[::5] = generator.integers(1, 3, 120)
    values = generator.normal(size=(600, 2)) * 0.1 + numpy.c_[(-1) ** numpy.arange(600), marks[::5].repeat(5)]
    pandas.DataFrame({"a": values[:, 0], "b": values[:, 1], "event": marks}).to_csv(tmp_path / "runs.csv", index=False)
    flags = {
        "train_file": tmp_path / "runs.csv",
        "run_length": 60,
        "sampling_interval": 2,
        "label_column_name": "event",
    }
    flags |= {"global_batch_size": 16, "max_steps": 40}
    upstream = run_script(
        fmri, tmp_path / "up", recipe=RECIPES / "fmri/upstream.yaml", **flags, **TINY, max_position_embeddings=25
    )
    assert upstream["eval_mae"] < 0.6 * upstream["eval_last_value_mae"]
    flags |= {"recipe": RECIPES / "fmri/downstream.yaml", "model_name_or_path": tmp_path / "up", "event_seconds": 8}
    downstream = run_script(fmri, tmp_path / "down", **flags | {"max_steps": 80}, kernel_learning_rate=0.02)
    assert (downstream["eval_macro_f1"], downstream["validation_runs"]) == (1, 2)
    assert downstream["eval_majority_macro_f1"] < 0.5
    (tmp_path / "other.csv").write_text((tmp_path / "runs.csv").read_text().replace("a,b", "b,a"))
    with pytest.raises(ValueError, match="another order"):
        run_script(fmri, tmp_path / "other", **flags | {"train_file": tmp_path / "other.csv"})
    name = "model.layers.0.mixer.key_conv.kernel"
    run_script(fmri, tmp_path / "frozen", **flags | {"max_steps": 1}, kernel_learning_rate=0)
    assert torch.equal(weights(tmp_path / "frozen")[name], weights(tmp_path / "up")[name])
    run_card_snippet(ModelCard.load(tmp_path / "down" / "README.md").text)


def test_a_window_needs_a_value_in_its_past_and_one_in_its_future():
    values = numpy.arange(10.0)[:, None]
    values[4:6] = numpy.nan
    windows = Windows(values, 0, 10, context=2, horizon=2)
    assert [row["future_values"].nan_to_num().max().item() for row in windows] == [3, 3, 6, 8, 9]


def test_each_time_point_of_a_held_out_run_but_its_first_is_predicted_once(tmp_path):
    numpy.save(tmp_path / "run.npy", numpy.random.default_rng(0).normal(size=(12, 2)))
    task = fmri_task(FMRI(test_file=str(tmp_path), sampling_interval=1), TINY | {"max_position_embeddings": 5})
    predicted = [time for row in task.splits["test"] for time in range(12)[row.start + 1 : row.start + row.length]]
    assert predicted == list(range(1, 12))
