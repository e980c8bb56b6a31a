"""`train` says how it read the data, and `predict` reads other files in the same way."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy
import pandas
import pytest
import soundfile

from hf_longconv import cli
from hf_longconv.data.labels import infer_labels
from support.scripts import TINY_LM, refusal, train, write_series

TINY = {"hidden_size": 8, "num_hidden_layers": 1, "max_steps": 1}
ROWS = numpy.random.default_rng(0).random((20, 24)).round(3)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(data, task="classification", **flags):
    return train(task, Path("model"), train_file=data, **TINY | flags)


def predicted(file):
    assert cli.main(["predict", "model", file, "--output", "out.csv"]) == 0
    return pandas.read_csv("out.csv")


def test_train_says_what_it_read_and_gives_no_verdict_on_few_rows(capsys):
    names = [f"{channel}_{time}" for channel in "xy" for time in range(12)]
    pandas.DataFrame(ROWS, columns=names).assign(site="a", label=["p", "q"] * 10).to_csv("d.csv", index=False)
    trained("d.csv", validation_split_percentage=20)
    printed = capsys.readouterr().out
    assert "Rows: 16 for train, 4 for validation. The validation rows are drawn" in printed
    assert "the label from the column 'label', and the signal from 'x_0' to 'y_11'. Left out: 'site'." in printed
    assert "A signal has 2 channels (x_#, y_#) of 12 samples." in printed
    assert "too few rows (4) to compare" in printed
    assert "BEATEN" not in printed


def test_a_row_scores_alone_as_among_others(capsys):
    table = numpy.c_[ROWS, numpy.arange(20) % 2 * 2]
    table[1::2, 0] = 1
    for name, rows in (("all", table), ("one", table[5:6]), ("bare", table[5:6, :-1]), ("moved", table[:, ::-1])):
        numpy.savetxt(f"{name}.csv", rows, delimiter=",")
    trained("all.csv")
    scores = [predicted(name).probability_0[row] for name, row in (("all.csv", 5), ("one.csv", 0), ("bare.csv", 0))]
    assert scores == pytest.approx([scores[0]] * 3, abs=1e-5)
    assert "no classes in its last column" in refusal(capsys, "predict model moved.csv")


def test_a_header_of_numbers_stays_a_header():
    table = pandas.DataFrame(ROWS, columns=range(900, 948, 2))
    table.assign(label=["p", "q"] * 10).to_csv("d.csv", index=False)
    table[:5].to_csv("new.csv", index=False)
    trained("d.csv")
    assert predicted("new.csv").probability_p.tolist() == pytest.approx(predicted("d.csv").probability_p[:5], abs=1e-5)


def test_predict_reads_every_recording_or_names_it():
    for name in ("d/a/0.wav", "d/a/1.wav", "elsewhere/0.wav", "elsewhere/1.wav"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(name, ROWS.ravel(), 8000)
    Path("d/b").symlink_to("../elsewhere")
    trained("d")
    shutil.copy("d/a/0.wav", "d/a/2.m4a")
    with pytest.warns(UserWarning, match="a/2.m4a will not be read"):
        assert predicted("d").file.tolist() == ["a/0.wav", "a/1.wav", "b/0.wav", "b/1.wav"]
    with zipfile.ZipFile("z.zip", "w") as archive:
        for name in (names := ["more/deep/1.wav", "top.wav"]):
            archive.write("d/a/0.wav", name)
    assert predicted("z.zip").file.tolist() == names


def test_a_model_of_fasta_reads_a_table_in_capitals_too():
    Path("d.fa").write_text("".join(f">s{n}\n{'ACGTacgt' * 8}\n" for n in range(20)))
    Path("q.csv").write_text(f"sequence\n{'ACGTacgt' * 8}\n")
    trained("d.fa", "language_modeling", **TINY_LM)
    assert predicted("q.csv").log_likelihood[0] == pytest.approx(predicted("d.fa").log_likelihood[0])


def test_a_forecaster_keeps_its_marks_of_gaps(capsys):
    table = pandas.read_csv(write_series(Path("clean.csv"), 120, 1))
    table.fillna(0.123456).assign(note="fine").to_csv("marked.csv", index=False)
    with pytest.warns(UserWarning, match="'note'"):
        trained("marked.csv", "forecasting", missing_values=0.123456, prediction_length=4)
    assert "steps of 'date', from 2000-01-01 00:00:00: 's0'. Left out: 'note'." in capsys.readouterr().out
    assert predicted("marked.csv").equals(predicted("clean.csv"))


def test_several_targets():
    targets = numpy.c_[ROWS[:, 0], 3000 + 100 * ROWS[:, 1]]
    numpy.savez("d.npz", X=ROWS, y=targets)
    trained("d.npz", validation_file="d.npz")
    assert json.loads(Path("model/config.json").read_text())["target_mean"] == pytest.approx(targets.mean(0))
    guesses = numpy.array(list(map(json.loads, predicted("d.npz").prediction)))
    assert (abs(guesses - targets.mean(0)) < 5 * targets.std(0)).all()


def test_labels_that_repeat_are_those_of_steps():
    with pytest.raises(ValueError, match="one for each step"):
        infer_labels({"train": [["O", "O", "name"], ["place", "O", "O", "O"]]}, None, None)
