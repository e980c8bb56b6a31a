import json

import numpy
import pandas
import pytest
import soundfile
import torch

from hf_longconv import LongConvFeatureExtractor, LongConvForAudioClassification, cli
from support.scripts import refusal, train

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to judge")
TINY = {"max_steps": 2, "hidden_size": 8, "num_hidden_layers": 1}


def write_ts(path, signals, labels, tag="@classLabel true"):
    rows = (
        ":".join([*(",".join(map(str, x)) for x in signal.T), str(y)])
        for signal, y in zip(signals, labels, strict=True)
    )
    path.write_text("\n".join([tag, "@data", *rows]))


def predictions(model, path):
    assert cli.main(["predict", str(model), str(path), "--output", str(model / "predicted.csv")]) == 0
    return pandas.read_csv(model / "predicted.csv")


def test_ucr_files_from_training_to_vectors(tmp_path, capsys):
    rng, model = numpy.random.default_rng(0), tmp_path / "model"
    signals = [rng.normal([5, -3], [1, 4], (9 + row, 2)) for row in range(8)]
    write_ts(tmp_path / "Set_TRAIN.ts", signals, "abababab")
    for split in ("VALIDATION", "TEST"):
        write_ts(tmp_path / f"Set_{split}.ts", held_out := [x + 2 for x in signals[:3]], "aba")
    assert train("classification", model, data_dir=tmp_path, frame_size=4, **TINY)["test_examples"] == 3
    assert "--task=signal" in capsys.readouterr().out
    extractor = LongConvFeatureExtractor.from_pretrained(model)
    assert extractor.mean == pytest.approx(numpy.concatenate(signals).mean(0))
    assert extractor.std == pytest.approx(numpy.concatenate(signals).std(0))

    table, classifier = (
        predictions(model, tmp_path / "Set_TEST.ts"),
        LongConvForAudioClassification.from_pretrained(model),
    )
    assert cli.main(f"embed {model} {tmp_path}/Set_TEST.ts --output {tmp_path}/vectors.npy".split()) == 0
    assert table.row.tolist() == [1, 2, 3]
    for signal, probability, vector in zip(
        held_out, table.probability, numpy.load(tmp_path / "vectors.npy"), strict=True
    ):
        with torch.no_grad():
            output = classifier(**extractor(signal, return_tensors="pt"))
            frames, _ = classifier.frames(extractor(signal, return_tensors="pt")["input_values"])
            states = classifier.base_model(input_values=frames)[0]
        assert probability == pytest.approx(output.logits.softmax(1).max().item(), abs=1e-5)
        numpy.testing.assert_allclose(vector, states[0].mean(0), atol=1e-4)

    assert train("classification", tmp_path / "tuned", data_dir=tmp_path, model_name_or_path=model, max_steps=1)
    write_ts(tmp_path / "one.ts", [signals[0][:, :1]], "a")
    assert "line 3 has 1 channel, and the model reads 2" in refusal(capsys, f"predict {model} {tmp_path}/one.ts")


@pytest.mark.parametrize("name", [pytest.param("x.ts", marks=pytest.mark.costly), "x.csv"])
def test_amounts_need_no_flag(tmp_path, name):
    signals, path, model = numpy.random.default_rng(0).normal(size=(20, 6, 1)), tmp_path / name, tmp_path / "model"
    if name == "x.ts":
        write_ts(path, signals, 1000 + numpy.arange(20), "@targetlabel true")
    else:
        pandas.DataFrame(signals[..., 0]).assign(id=range(20), label=1000.5 + numpy.arange(20)).to_csv(
            path, index=False
        )
    assert "eval_mse" in train("classification", model, train_file=path, **TINY)
    table = predictions(model, path)
    assert list(table) == ["row" if name == "x.ts" else "id", "label", "prediction"]
    assert table.prediction.between(970, 1050).all()
    numpy.savetxt(bare := tmp_path / "bare.tsv", signals[..., 0], delimiter="\t")
    assert predictions(model, bare).prediction.tolist() == pytest.approx(table.prediction.tolist())


def test_predict_resamples(tmp_path):
    def write(path, pitch, rate, channels):
        path.parent.mkdir(parents=True, exist_ok=True)
        wave = numpy.sin(2 * numpy.pi * pitch * numpy.arange(rate // 20) / rate) * numpy.hanning(rate // 20) / 2
        soundfile.write(path, wave[:, None].repeat(channels, 1), rate)

    for row in range(8):
        write(tmp_path / "sounds" / "ab"[row % 2] / f"{row}.wav", 200 + 600 * (row % 2) + row, 8000, 1)
    train("classification", tmp_path / "model", train_file=tmp_path / "sounds", frame_size=8, **TINY)
    for name, pitch, rate, channels in [("a.wav", 200, 8000, 1), ("b.flac", 200, 48000, 2), ("c.wav", 1200, 8000, 1)]:
        write(tmp_path / "new" / name, pitch, rate, channels)
    same, resampled, other = predictions(tmp_path / "model", tmp_path / "new").probability
    assert abs(same - resampled) < abs(same - other) / 10


@pytest.mark.parametrize("is_recorded", [True, pytest.param(False, marks=pytest.mark.costly)])
def test_a_stopped_run_keeps_its_task(tmp_path, capsys, is_recorded):
    """The table holds both texts and signals. Earlier releases recorded no task."""
    rows = [{"text": f"word {row % 2}", "x": [0.5, row], "label": row % 2} for row in range(12)]
    (path := tmp_path / "x.jsonl").write_text("\n".join(map(json.dumps, rows)))
    flags = {"train_file": path, **TINY}
    task = "signal" if is_recorded else "text"
    train("classification", tmp_path / "model", task=task, **flags)
    for progress in () if is_recorded else tmp_path.glob("model/checkpoint-*/progress.json"):
        saved = json.loads(progress.read_text())
        del saved["settings"]["modality"]
        progress.write_text(json.dumps(saved))
    capsys.readouterr()
    assert train("classification", tmp_path / "model", **flags)["modality"] == task
    assert "Resuming" in capsys.readouterr().out
