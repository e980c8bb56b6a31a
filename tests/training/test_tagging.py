import io
import json
import shutil
import subprocess

import numpy
import pandas
import pytest
import torch
from sklearn.metrics import f1_score
from transformers import (
    AutoFeatureExtractor,
    AutoModelForAudioFrameClassification,
    AutoModelForTokenClassification,
    AutoTokenizer,
)

from hf_longconv import LongConvFeatureExtractor, cli, read_fasta
from hf_longconv.data.bases import reverse_complement
from hf_longconv.data.signals.recordings import Recording
from hf_longconv.tasks.tagging import dna, made_up, recipe, windows
from hf_longconv.tasks.tagging.signals import Samples
from hf_longconv.training.learner import Learner
from support.model_checks import run_card_snippet
from support.scripts import refusal, train, weights

TINY = {"hidden_size": 16, "num_hidden_layers": 2, "kernel_length": 16, "window_length": 256, "window_margin": 16}
TINY |= {"max_steps": 4, "eval_steps": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*too few to judge")


@pytest.fixture(autouse=True)
def short_windows(monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "SHORTEST_CORE", 300)
    monkeypatch.chdir(tmp_path)


def predict(model, file, output, *flags):
    assert cli.main(["predict", str(model), str(file), "--output", output, *flags]) == 0


def one_pass(folder, values):
    inputs = AutoFeatureExtractor.from_pretrained(folder)(values, return_tensors="pt")
    return AutoModelForAudioFrameClassification.from_pretrained(folder)(**inputs).logits[0].detach().numpy()


def recordings(count, length):
    """The class says whether the signal was above zero five steps before. The first five have none."""
    signals = numpy.random.default_rng(0).normal(size=(count, length)) * 64 // 1 / 64  # exact in float32
    labels = numpy.where(numpy.roll(signals, 5, 1) > 0, "up", "none")
    labels[:, :5] = ""
    return signals, labels


def long_table(signals, labels):
    who, time = numpy.indices(signals.shape).reshape(2, -1)
    return pandas.DataFrame({"who": who, "time": time, "x": signals.ravel(), "label": labels.ravel()})


def test_dna_in_windows_equals_one_pass_over_both_strands_and_bedtools_agrees(tmp_path):
    made_up.write_genes(tmp_path, 30_000, 0)
    files = {"train_file": "train.fa", "train_labels": "train.gff3", "test_file": "test.fa", "test_labels": "test.gff3"}
    results = train("tagging", tmp_path / "model", **files, **TINY | {"max_steps": 60, "eval_steps": 60})
    predict("model", "test.fa", "found.bed")
    model, tokenizer = AutoModelForTokenClassification.from_pretrained("model"), AutoTokenizer.from_pretrained("model")
    ((_, sequence),) = read_fasta("test.fa")
    inputs = tokenizer([sequence, reverse_complement(sequence)], return_tensors="pt")
    forward, backward = model(**inputs).logits.softmax(2)
    expected = numpy.array(list(model.config.id2label.values()))[
        (forward + backward.flip(0)[:, [0, 2, 1, 4, 3]]).argmax(1)
    ]
    bed = pandas.read_csv("found.bed", sep="\t", names=["record", "start", "stop", "name", "score", "strand"])
    found, true = numpy.full((2, len(sequence)), "O", object)
    for row in bed.itertuples():
        found[row.start : row.stop] = f"{row.name} ({row.strand})"
    assert (found == expected).all()
    assert len(bed) == ((found != numpy.append("O", found[:-1])) & (found != "O")).sum() > 1
    assert bed.score.between(0, 1000).all()

    for row in pandas.read_csv("test.gff3", sep="\t", comment="#", header=None).itertuples(index=False):
        true[row[3] - 1 : row[4]] = f"{'CDS' if row[2] == 'CDS' else 'intron'} ({row[6]})"
    assert results["test_classes"]["CDS"]["f1"] == pytest.approx(
        f1_score(true, found, labels=["CDS (+)", "CDS (-)"], average="micro")
    )
    run_card_snippet((tmp_path / "model/README.md").read_text())
    if shutil.which("bedtools"):
        command = ["bedtools", "getfasta", "-fi", "test.fa", "-bed", "found.bed", "-tab"]
        cut = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[1::2]
        assert cut == [sequence[row.start : row.stop] for row in bed.itertuples()]


@pytest.mark.parametrize("bidirectional", [True, False])
def test_numbers_in_windows_equal_one_pass_and_the_score(tmp_path, bidirectional):
    made_up.write_circuit(tmp_path, 5000, 0)
    files = {"train_file": "train.csv", "test_file": "test.csv", "label_column_name": "output"}
    results = train("tagging", tmp_path / "model", **files, **TINY, bidirectional=bidirectional)
    test = pandas.read_csv("test.csv")
    test[["input"]].to_csv("new.csv", index=False)
    predict("model", "new.csv", "simulated.csv")
    simulated = pandas.read_csv("simulated.csv")
    assert list(simulated) == ["input", "prediction"]
    numpy.testing.assert_allclose(simulated.prediction, one_pass("model", test.input.to_numpy())[:, 0], atol=1e-5)
    assert results["test_rmse"] == pytest.approx(((simulated.prediction - test.output) ** 2).mean() ** 0.5, rel=1e-4)
    assert results["test_mean_rmse"] == pytest.approx(test.output.std(), rel=0.01)
    assert (tmp_path / "model/tags.png").exists()
    run_card_snippet((tmp_path / "model/README.md").read_text())
    again = train("tagging", tmp_path / "again", test_file="test.csv", model_name_or_path="model", max_steps=0)
    assert again["test_rmse"] == pytest.approx(results["test_rmse"])


def test_it_learns_classes_and_keeps_the_order_of_recordings_that_alternate(tmp_path):
    table = long_table(*recordings(20, 200)).sort_values("time", kind="stable")
    table.to_csv("table.csv", index=False)
    flags = TINY | {"max_steps": 100, "eval_steps": 100, "per_device_train_batch_size": 4, "id_column_names": "who"}
    assert train("tagging", tmp_path / "model", train_file="table.csv", **flags)["validation_positions"] == 2 * 195
    predict("model", "table.csv", "out.csv")
    out = pandas.read_csv("out.csv", keep_default_na=False)
    assert out.x.tolist() == table.x.tolist()
    assert (out.prediction == out.label)[out.label != ""].mean() > 0.9


def test_tables_lists_and_arrays_train_the_same_model(tmp_path):
    signals, labels = recordings(12, 60)
    long_table(signals, labels).to_csv("long.csv", index=False)
    lists = pandas.DataFrame({"x": signals.tolist(), "label": labels.tolist()})
    lists.to_json("lists.jsonl", orient="records", lines=True)
    lists.to_parquet("lists.parquet")
    lists.to_csv("lists.csv", index=False)
    numpy.savez("arrays.npz", X=signals, y=labels)
    train("tagging", tmp_path / "long", train_file="long.csv", id_column_names="who", **TINY)
    expected = one_pass("long", signals[3]).argmax(1)
    for file in ("lists.jsonl", "lists.parquet", "lists.csv", "arrays.npz"):
        train("tagging", folder := tmp_path / file.replace(".", "_"), train_file=file, **TINY)
        torch.testing.assert_close(weights(folder), weights(tmp_path / "long"))
        predict(folder, file, "out.jsonl")
        row = json.loads((tmp_path / "out.jsonl").read_text().splitlines()[3])
        assert row["prediction"] == [["none", "up"][index] for index in expected]


def test_several_numbers_with_gaps_get_a_column_each(tmp_path):
    x = numpy.random.default_rng(0).normal(size=900)
    table = pandas.DataFrame({"x": x, "volts": 1e-6 * x, "counts": (1e4 * x**2).round()})
    table.loc[::7, "volts"] = table.loc[5, "x"] = None
    table.to_csv("table.csv", index=False)
    flags = [f"--{name}={value}" for name, value in TINY.items()]
    labels = ["--label_column_name", "volts", "counts"]
    assert cli.main(["train", "tagging", "--train_file=table.csv", "--output_dir=model", *labels, *flags]) == 0
    predict("model", "table.csv", "out.csv")
    out = pandas.read_csv("out.csv")
    assert out.prediction_volts.abs().max() < 1e-4 < 1000 < out.prediction_counts.mean()


def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    made_up.write_genes(tmp_path, 10_000, 0)
    flags = TINY | {"train_file": "train.fa", "train_labels": "train.gff3"}
    train("tagging", tmp_path / "whole", **flags)
    step, count = Learner.step, iter(range(3))
    with monkeypatch.context() as patch:
        patch.setattr(Learner, "step", lambda *arguments: step(*arguments) if next(count) < 2 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train("tagging", tmp_path / "stopped", **flags)
    train("tagging", tmp_path / "stopped", **flags)
    torch.testing.assert_close(weights(tmp_path / "stopped"), weights(tmp_path / "whole"), atol=0, rtol=0)


def test_validation_is_an_unbroken_stretch_with_none_of_the_training_tags():
    record = Recording("a", numpy.arange(1000.0)[:, None], numpy.arange(1000.0)[:, None])
    (trained,), (held,), _ = windows.hold_out([record], 10, context=50)
    assert trained.tags[:, 0].tolist() == list(range(900))
    assert held.inputs[:, 0].tolist() == list(range(850, 1000))
    assert held.tags[windows.is_known(held.tags), 0].tolist() == list(range(900, 1000))


@pytest.mark.parametrize(("delay", "power"), [(3, 1), (700, 1), (450, 2), (-300, 1)])
def test_the_recipe_finds_an_echo_in_a_slow_noisy_signal(delay, power):
    rng = numpy.random.default_rng(0)
    x = numpy.convolve(rng.normal(size=40_000), 0.8 ** numpy.arange(50), "same")
    y = x + numpy.roll(x, delay) ** power + rng.normal(size=len(x))
    assert recipe.longest_lag([Recording("", x[:, None], y[:, None])], 1) == pytest.approx(abs(delay), abs=10)


def test_a_stretched_signal_keeps_its_tags_in_step():
    times, rng = numpy.arange(500.0), numpy.random.default_rng(0)
    encoder = Samples(LongConvFeatureExtractor(), stretch=0.5)
    for inputs, tags in (encoder.varied(times[:, None], times.astype(int), rng) for _ in range(5)):
        assert abs(inputs[:, 0] - tags).max() <= 0.5
        assert inputs[100, 0] != 100


def test_mutations_spare_the_ends_of_a_stretch_and_nearly_all_stops():
    rng = numpy.random.default_rng(0)
    bases, tags = rng.choice(numpy.frombuffer(b"ACGT", numpy.uint8), 9000), numpy.arange(9000) // 100 % 2
    changed = dna._mutated(bases, tags, 0.2, rng)
    assert 0.08 < (changed != bases).mean() < 0.15
    assert (changed == bases)[numpy.add.outer(range(100, 9000, 100), range(-3, 3))].all()
    assert changed.tobytes().count(b"TGA") == pytest.approx(bases.tobytes().count(b"TGA"), rel=0.2)
    assert (dna._stops(changed) != dna._stops(bases)).mean() < 0.003


@pytest.mark.parametrize(
    ("files", "flags", "problem"),
    [
        ({"a.fa": ">a\nACGTACGT", "a.bed": "chr9\t1\t4"}, "--train_labels a.bed", "'chr9', which a.fa lacks"),
        ({"a.fa": ">a\nACGTACGT", "a.bed": "a\t1\t40"}, "--train_labels a.bed", "another assembly"),
        ({"a.fa": ">a\nACGTACGT\n>a\nAC", "a.bed": "a\t1\t4"}, "--train_labels a.bed", "no other record has"),
        ({"a.fa": ">a\nACGTACGT"}, "", "--train_labels"),
        ({"a.fa": ">a\nACGT", "a.bed": "a\t1\t4"}, "--train_labels a.bed --id_column_names x", "left out for DNA"),
        ({"a.jsonl": '{"x": [1, 2, 3], "label": [0, 1]}'}, "", "line 1 has 3 samples and 2 labels"),
        ({"a.csv": "record,x,label\n1,2,a\n1,3,b"}, "", "--id_column_names record"),
        ({"a.csv": "x,label\n1,0.5\n2,1.5\n3,2.5V"}, "", "'2.5V' where a number should be"),
        ({"a.csv": "x,label\n1,a\n2,b", "b.csv": "x,label\n1,c"}, "--test_file b.csv", "'c', which the training"),
        ({"a.csv": "x,label\n1,a\n2,b", "b.csv": "y,label\n1,a"}, "--test_file b.csv", "no column named 'x'"),
        ({"a.csv": "x,label\n1,a\n2,b"}, "--signal_column_names x label", "is a label or an id"),
        ({"a.csv": "x,label\n1,a\n2,b"}, "--pooling max", "does not apply to a tagger"),
        ({"a.csv": "1.5,2.5,0\n2.5,1.5,1"}, "", "needs a header"),
    ],
)
def test_faults_stop_the_run_and_are_named(tmp_path, capsys, files, flags, problem):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert problem in refusal(capsys, f"train tagging --train_file {next(iter(files))} {flags} --output_dir out")


def test_a_classifier_warns_of_a_far_longer_record(tmp_path):
    (tmp_path / "short.fa").write_text("".join(f">{n} {'ab'[n % 2]}\n{'ACGT' * 5}\n" for n in range(20)))
    (tmp_path / "long.fa").write_text(f">genome\n{'ACGT' * 500}\n")
    train("classification", tmp_path / "model", train_file="short.fa", max_steps=1)
    with pytest.warns(UserWarning, match="far longer than the model's training rows, of at most 22"):
        predict("model", "long.fa", "out.csv")


def test_a_causal_tagger_answers_each_row_of_standard_input_before_it_reads_the_next(tmp_path, monkeypatch, capsys):
    table = long_table(*recordings(2, 600))
    table.to_csv("train.csv", index=False)
    columns = {"id_column_names": "who", "signal_column_names": "x", "label_column_name": "label"}
    train("tagging", tmp_path / "model", train_file="train.csv", bidirectional=False, **columns, **TINY)
    table[table.time < 40].sort_values("time", kind="stable").to_csv("new.csv", index=False)
    predict("model", "new.csv", "whole.csv")
    capsys.readouterr()
    printed = []

    def lines():
        for number, line in enumerate((tmp_path / "new.csv").read_text().splitlines(keepends=True)):
            printed.extend(capsys.readouterr().out.splitlines())
            assert len(printed) == (number if number > 1 else 0)
            yield line

    monkeypatch.setattr("sys.stdin", lines())
    assert cli.main(["predict", "model", "-"]) == 0
    live = pandas.read_csv(io.StringIO("\n".join([*printed, capsys.readouterr().out])))
    pandas.testing.assert_frame_equal(live, pandas.read_csv("whole.csv"), atol=1e-3)
    for text, cause in {
        "who,x\n0,1\n,\n \n0\n": "line 5 has 1",
        "who,x\n0,inf": "line 2 has an inf",
        "": "empty",
    }.items():
        monkeypatch.setattr("sys.stdin", io.StringIO(text))
        assert cause in refusal(capsys, "predict model -")


def test_a_label_column_with_nothing_in_it_is_named(capsys):
    long_table(*recordings(1, 600)).assign(label="").to_csv("train.csv", index=False)
    assert "every label in train.csv is empty" in refusal(
        capsys, "train tagging --train_file train.csv --output_dir out"
    )


def test_dna_on_standard_input_gives_the_same_bed(tmp_path, monkeypatch, capsys):
    made_up.write_genes(tmp_path, 6000, 0)
    train("tagging", tmp_path / "model", train_file="train.fa", train_labels="train.gff3", bidirectional=False, **TINY)
    predict("model", "test.fa", "found.bed")
    capsys.readouterr()
    monkeypatch.setattr("sys.stdin", io.StringIO((tmp_path / "test.fa").read_text()))
    assert cli.main(["predict", "model", "-"]) == 0
    assert capsys.readouterr().out == (tmp_path / "found.bed").read_text() != ""
