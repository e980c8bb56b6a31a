"""No command destroys an input, another run's model, or what a replaced file was."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy
import pytest

from hf_longconv import LongConvFMRIConfig, LongConvFMRIForClassification, cli
from hf_longconv.common.folder_lock import locked
from hf_longconv.common.whole_files import replace_text
from hf_longconv.training.task import EDITION
from support.formats import write_data
from support.scripts import TINY_LM, refusal, results, train, write_reviews, write_series


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)


def start(source):
    """A process with none of the package's heavy imports, which prints a line when it is ready."""
    bare = "import sys, types; sys.modules['hf_longconv'] = package = types.ModuleType('hf_longconv')"
    package = f"{bare}; package.__path__ = [{str(Path(cli.__file__).parent)!r}]"
    process = subprocess.Popen(
        [sys.executable, "-c", f"{package}\n{source}"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert process.stdout.readline()
    return process


def test_a_folder_in_use_is_refused_until_its_run_is_killed(tmp_path, capsys):
    holding = "with locked(Path('out')): print(flush=True); input()"
    with start(f"from pathlib import Path; from hf_longconv.common.folder_lock import locked\n{holding}") as other:
        assert "another run is using out" in refusal(
            capsys, "train classification --train_file rows.csv --output_dir out"
        )
        assert "another run" in refusal(capsys, "demo --output_dir out")
        other.kill()
    train("classification", tmp_path / "out", train_file="rows.csv", max_steps=2)
    assert not list(Path("out").glob(".*"))


def test_a_run_holds_its_folder_while_it_trains_and_saves(tmp_path, monkeypatch):
    def save(task, folder):
        with pytest.raises(OSError, match="another run"), locked(tmp_path / "out"):
            pass
        saves.append(task.model.save_pretrained(folder))

    saves = []
    monkeypatch.setattr("hf_longconv.training.task.Task.save", save)
    train("classification", tmp_path / "out", train_file="rows.csv", max_steps=2)
    assert len(saves) == 2


def test_a_folder_that_cannot_be_written_is_refused_before_the_data_is_read(monkeypatch, capsys):
    def refuse(dir):  # root ignores a folder's mode
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert "cannot write to a/b" in refusal(capsys, "train classification --train_file absent.csv --output_dir a/b")


@pytest.mark.parametrize("output", ["in/deep/a.csv", "link.csv", "hard.csv", "elsewhere.csv"])
def test_predict_replaces_no_file_of_its_folder(tmp_path, capsys, output):
    train("classification", tmp_path / "model", train_file="rows.csv", max_steps=2)
    Path("in/deep").mkdir(parents=True)
    os.link(write_reviews(Path("in/deep/a.csv"), 5), "hard.csv")
    Path("link.csv").symlink_to("in/deep/a.csv")
    Path("in/b.csv").symlink_to(write_reviews(tmp_path / "elsewhere.csv", 5))
    before = Path(output).read_bytes()
    assert "is the input" in refusal(capsys, f"predict model in --output {output}")
    assert Path(output).read_bytes() == before
    for _ in range(2):  # a file that is never read may be replaced
        assert cli.main(["embed", "model", "in", "--output", "in/vectors.npy"]) == 0


@pytest.mark.parametrize(
    "command", ["predict model runs/a.npy --output runs/a_events.tsv", "embed model runs --output runs/a.npy"]
)
def test_no_run_or_events_file_is_replaced(capsys, command):
    LongConvFMRIForClassification(LongConvFMRIConfig(input_size=2, hidden_size=8, num_hidden_layers=1)).save_pretrained(
        "model"
    )
    Path("runs").mkdir()
    numpy.save("runs/a.npy", numpy.random.default_rng(0).normal(size=(30, 2)))
    Path("runs/a_events.tsv").write_text("onset\tduration\ttrial_type\n2\t1\tx\n")
    assert "is the input" in refusal(capsys, f"{command} --sampling_interval 2")


def test_an_evaluation_does_not_forecast_over_its_own_data(tmp_path, capsys):
    train("forecasting", tmp_path / "model", train_file="series.csv", prediction_length=3, max_steps=2)
    train("forecasting", tmp_path / "out", train_file="series.csv", model_name_or_path="model", max_steps=0)
    Path("series.csv").replace("out/forecast.csv")
    command = (
        "train forecasting --train_file out/forecast.csv --model_name_or_path model --max_steps 0 --output_dir out"
    )
    assert "is the input" in refusal(capsys, command)


def test_replaced_files_keep_their_modes_and_links(tmp_path):
    train("forecasting", tmp_path / "out", train_file="series.csv", prediction_length=3, max_steps=2)
    commands = {"next.csv": "predict out series.csv", "kernels.png": "plot out"}
    paths = [
        *map(Path, commands),
        *(Path("out", name) for name in ("results.json", "model.safetensors", "forecast.csv")),
    ]
    Path("real").mkdir()
    for path in paths:
        path.unlink(missing_ok=True)
        (target := tmp_path / "real" / path.name).touch()
        target.chmod(0o640)
        path.symlink_to(target)
    train("forecasting", tmp_path / "out", train_file="series.csv", prediction_length=3, max_steps=4)
    for output, command in commands.items():
        assert cli.main([*command.split(), "--output", output]) == 0
    assert [(x.is_symlink(), x.stat().st_mode & 0o777, x.stat().st_size > 0) for x in paths] == [
        (True, 0o640, True)
    ] * 5


def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    replace_text(Path("pipe"), "text")
    assert (os.read(reader, 10), Path("pipe").is_fifo()) == (b"text", True)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_scratch_folder(number):
    Path("out").mkdir()
    writing = "with replacing(Path('out/a.csv')) as path: path.touch(); print(flush=True); input()"
    setup = f"import signal; signal.signal({number.value}, signal.SIG_DFL); from pathlib import Path"
    with start(f"{setup}; from hf_longconv.common.whole_files import replacing\n{writing}") as process:
        assert list(Path("out").iterdir())
        process.send_signal(number)
        assert process.wait() == -number
    assert not list(Path("out").iterdir())


FORMER_FORECASTER = {"sample_series": False, "linear_path": False, "mirror_windows": False, "scaling": "last"}


def as_edition_1(monkeypatch, task, folder, **flags):
    """Leaves a stopped run as a748112 would."""
    with monkeypatch.context() as patch:
        patch.setattr("hf_longconv.training.loop.edition_of", lambda _: 1)
        train(task, folder, max_steps=2, **flags)
    progress = json.loads((path := folder / "checkpoint-2" / "progress.json").read_text())
    for name in ("edition", "whole_data_checksum", "sample_series", "linear_path", "mirror_windows", "time_step"):
        progress["settings"].pop(name, None)
    del progress["recipe"]
    path.write_text(json.dumps(progress))


@pytest.mark.parametrize("edition", [1, EDITION])
@pytest.mark.parametrize("task", ["classification", "language_modeling"])
def test_one_changed_letter_stops_a_resume(tmp_path, monkeypatch, capsys, task, edition):
    monkeypatch.setattr("hf_longconv.data.corpus.shards._SAMPLE_BYTES", 8)
    path = write_reviews(tmp_path / "reviews.csv", 3000)
    flags = {"train_file": path, "tokenizer_name": "bytes"}
    flags |= (
        TINY_LM | {"streaming": True, "shuffle_buffer_tokens": 64, "max_eval_tokens": 64}
        if task != "classification"
        else {}
    )
    if edition == 1:
        as_edition_1(monkeypatch, task, tmp_path / "out", **flags)
    assert train(task, tmp_path / "out", max_steps=3, **flags)["settings"]["edition"] == edition
    text = path.read_text()
    for place in random.Random(0).sample([at for at in range(len(text) // 2) if text.startswith("film", at)], 3):
        path.write_text(f"{text[:place]}F{text[place + 1 :]}")
        command = " ".join(["train", task, "--output_dir out --max_steps 4", *(f"--{x}={y}" for x, y in flags.items())])
        assert "checksum` was" in refusal(capsys, command)


def test_a_stopped_forecaster_keeps_its_whole_rows_and_its_units(tmp_path, monkeypatch):
    write_series(tmp_path / "many.csv", 80, 12, flat=5.0)
    as_edition_1(
        monkeypatch, "forecasting", tmp_path / "old", train_file="many.csv", prediction_length=3, **FORMER_FORECASTER
    )
    for folder in ("old", "new"):
        train("forecasting", tmp_path / folder, train_file="many.csv", prediction_length=3, max_steps=3)
    old, new = (results(tmp_path / folder)["settings"] for folder in ("old", "new"))
    assert (old["sample_series"], old["global_batch_size"], old["series_std"][-1]) == (None, 32, 1)
    assert (old["linear_path"], old["mirror_windows"], new["linear_path"]) == (False, False, True)
    assert (new["sample_series"], new["global_batch_size"], new["series_std"][-1]) == (True, 256, pytest.approx(5e-4))


def test_a_stopped_forecaster_keeps_its_serial_dates_as_numbers(tmp_path, monkeypatch):
    Path("a.csv").write_text("date,y\n" + "".join(f"{45000 + day},{day % 4}\n" for day in range(80)))
    flags = {"train_file": "a.csv", "prediction_length": 3}
    as_edition_1(monkeypatch, "forecasting", tmp_path / "old", **flags, **FORMER_FORECASTER)
    assert [train("forecasting", tmp_path / name, **flags, max_steps=3)["season"] for name in ("old", "new")] == [4, 7]
