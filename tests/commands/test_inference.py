import gzip
from pathlib import Path

import numpy
import pandas
import pytest
import torch
import transformers
from PIL import Image

from hf_longconv import (
    LongConvFMRIForClassification,
    LongConvFMRIForPreTraining,
    LongConvForSequenceClassification,
    cli,
)
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.inference import batches
from support import hyenadna
from support.formats import write_data
from support.models import tiny_model
from support.scripts import as_flags, train
from test_formats import VERSIONS

TEXTS = ["a long text, " * 9, "b", "=SUM(A1)", "007", 'two\nlines, "quoted"', "naïve 字", "NA", "middling text"]


def run(*words):
    assert cli.main(list(map(str, words))) == 0


def saved(folder, *model_class, **fields):
    tokenizer = byte_tokenizer()
    model = tiny_model(*model_class, vocab_size=len(tokenizer), num_hidden_layers=2, **fields)
    for part in (model, tokenizer):
        part.save_pretrained(folder)
    return model.eval()


def ids(text, *first):
    return torch.tensor([[*first, *text.encode()]])


def read(path):
    return pandas.read_csv(path, dtype=str, keep_default_na=False)


@pytest.fixture(autouse=True)
def _in_a_folder_with_texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batches, "_MOST_SORTED", 5)
    pandas.DataFrame({"id": [f"0{n}" for n in range(len(TEXTS))], "Text": TEXTS}).to_csv("new.csv", index=False)


@pytest.mark.parametrize("pooling", ["mean", "sublinear"])
def test_each_row_gets_what_it_gets_alone_in_the_files_order(pooling):
    names = {0: "-1", 1: "=x", 2: "c"}
    model = saved("model", LongConvForSequenceClassification, id2label=names, bidirectional=True, pooling=pooling)
    for output in ("out.csv", "out.jsonl"):
        run("predict", "model", "new.csv", "--output", output, "--batch_tokens", 40)
    table, rows = read("out.csv"), pandas.read_json("out.jsonl", lines=True, dtype=False)
    probabilities = torch.cat([model(ids(text)).logits.softmax(1) for text in TEXTS]).detach()
    alone, columns = probabilities.max(1), ["probability_-1", "probability_=x", "probability_c"]
    assert list(table) == list(rows) == ["id", "Text", "prediction", "probability", *columns]
    for written in (table, rows):
        assert written[columns].to_numpy(float) == pytest.approx(probabilities.numpy(), abs=1e-5)
    assert list(table.id) == [f"0{n}" for n in range(len(TEXTS))]
    assert list(table.Text) == [f"'{text}" if text[0] == "=" else text for text in TEXTS]
    assert list(rows.Text) == TEXTS
    assert list(rows.prediction) == [names[index] for index in alone.indices.tolist()]
    assert list(map(float, table.probability)) == pytest.approx(alone.values.tolist(), abs=1e-5)


@pytest.mark.parametrize("problem", ["regression", "multi_label_classification"])
def test_other_problems_get_a_number_or_a_list(problem, capsys):
    model = saved(
        "model", LongConvForSequenceClassification, num_labels=1 if problem == "regression" else 6, problem_type=problem
    )
    run("predict", "model", "new.csv", "--output", "out.jsonl")
    rows = pandas.read_json("out.jsonl", lines=True)
    for text, got, each in zip(TEXTS, rows.prediction, rows.filter(like="probability_").to_numpy(), strict=True):
        (logits,) = model(ids(text)).logits.tolist()
        expected = [] if problem == "regression" else torch.tensor(logits).sigmoid().tolist()
        assert list(each) == pytest.approx(expected, abs=1e-5)
        chosen = [f"LABEL_{index}" for index, logit in enumerate(logits) if logit > 0]
        assert got == (pytest.approx(logits[0], abs=1e-5) if problem == "regression" else chosen)


def test_a_language_model_gives_each_texts_log_likelihood():
    model, end = saved("model"), byte_tokenizer().eos_token_id
    run("predict", "model", "new.csv", "--output", "out.csv", "--batch_tokens", 40)
    rows = [ids(text, end) for text in TEXTS]
    expected = [-model(row, labels=row).loss.item() * (row.shape[1] - 1) for row in rows]
    assert list(map(float, read("out.csv").log_likelihood)) == pytest.approx(expected, rel=1e-5)
    run("predict", "model", "new.csv", "--output", "out.csv", "--max_seq_length", 7)
    assert list(map(int, read("out.csv").tokens)) == [len(text.encode()) for text in TEXTS]


@pytest.mark.parametrize("pooling", ["mean", "last"])
def test_embeddings_of_fasta_are_those_of_each_record_in_capitals(tmp_path, pooling):
    folder, records = hyenadna.write_folder(tmp_path / "dna", hyenadna.their_weights()), ["ACgt" * n for n in (5, 1, 3)]
    fasta = "".join(f">{n}\r\n{bases[:3]}\r\n{bases[3:]}\r\n" for n, bases in enumerate(records))
    (tmp_path / "a.fa.gz").write_bytes(gzip.compress(fasta.encode()))
    run("embed", folder, "a.fa.gz", "--output", "out.npy", "--pooling", pooling)
    model, tokenizer = (
        transformers.AutoModel.from_pretrained(folder),
        transformers.AutoTokenizer.from_pretrained(folder),
    )
    states = [model(**tokenizer(bases.upper(), return_tensors="pt"))[0][0].detach() for bases in records]
    expected = [own.mean(0) if pooling == "mean" else own[-1] for own in states]
    numpy.testing.assert_allclose(numpy.load("out.npy"), torch.stack(expected), atol=1e-4)


@pytest.mark.parametrize("model_type", ["longconv", "longconv_image"])
def test_images_are_classified_and_embedded(tmp_path, model_type):
    for number in range(40):
        (folder := tmp_path / "train" / ("dark", "light")[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 3), number + 200 * (number % 2)).save(folder / f"{number}.png")
    train("classification", tmp_path / "model", task="image", train_file="train", max_steps=20, model_type=model_type)
    run("predict", "model", "train", "--output", "out.csv")
    assert list(read("out.csv").prediction) == [name.partition("/")[0] for name in read("out.csv").file]
    run("embed", "model", "train", "--output", "out.npy")
    assert len(numpy.load("out.npy")) == 40


def trained(tmp_path, script):
    write_data(tmp_path)
    flags = next(case["flags"] for case in VERSIONS[1]["runs"].values() if case["script"] == script)
    train(script, tmp_path / "model", **flags, max_steps=3)
    return flags


def test_a_forecast_is_the_one_that_training_leaves(tmp_path, capsys):
    flags = trained(tmp_path, "forecasting")
    capsys.readouterr()
    run("predict", "model", flags["train_file"])
    assert capsys.readouterr().out.split() == (tmp_path / "model" / "forecast.csv").read_text().split()


def test_fmri_runs_are_continued_from_their_end_and_embedded_whole(tmp_path):
    numpy.save("runs.npy", numpy.random.default_rng(0).normal(size=(100, 3)))
    reading = {"run_length": 20, "sampling_interval": 2}
    train("fmri", tmp_path / "model", train_file="runs.npy", max_steps=2, max_position_embeddings=15, **reading)
    run("predict", "model", "runs.npy", "--output", "out.csv", *as_flags(reading))
    run("embed", "model", "runs.npy", "--output", "out.npy", *as_flags(reading))

    model = LongConvFMRIForPreTraining.from_pretrained("model").requires_grad_(False)
    runs = torch.from_numpy(numpy.load("runs.npy")).float().view(5, 20, 3)
    runs = (runs - runs.mean(1, keepdim=True)) / runs.std(1, keepdim=True, correction=0)
    states = torch.cat([model.base_model(part, 2)[0] for part in runs.split(15, 1)], 1)
    following = read("out.csv").drop(columns="run").to_numpy(float)
    assert following == pytest.approx(model(runs[:, 5:], 2)[0][:, -1].numpy(), abs=1e-5)
    assert numpy.load("out.npy") == pytest.approx(states.mean(1).numpy(), abs=1e-5)


def test_fmri_events_are_read_for_as_long_as_in_training(tmp_path):
    signal = numpy.random.default_rng(0).normal(size=100)
    Path("runs.csv").write_text(
        "bold,events\n" + "".join(f"{x},{t % 4 * (t % 5 == 0)}\n" for t, x in enumerate(signal))
    )
    reading = {"run_length": 20, "sampling_interval": 2, "label_column_name": "events"}
    train(
        "fmri", tmp_path / "model", train_file="runs.csv", stage="downstream", event_seconds=4, max_steps=2, **reading
    )
    run("predict", "model", "runs.csv", "--output", "out.csv", *as_flags(reading))
    event = torch.from_numpy((signal[5:7] - signal[:20].mean()) / signal[:20].std()).float().view(1, 2, 1)
    logits = LongConvFMRIForClassification.from_pretrained("model")(event, 2).logits
    assert float(read("out.csv")["probability"][0]) == pytest.approx(logits.softmax(1).max().item(), abs=1e-6)


def test_generate_prints_no_command_to_the_terminal(capsys):
    saved("model")
    run("generate", "model", "a\x1b[2J\tb\n", "--max_new_tokens", 1)
    assert capsys.readouterr().out.startswith("a\ufffd[2J\tb\n")


@pytest.mark.parametrize("temperature", [0, 1e-40])
def test_generate_continues_the_prompt_as_the_model_does(capsys, temperature):
    model = saved("model")
    run("generate", "model", "Once", "--temperature", temperature, "--max_new_tokens", 5)
    text = byte_tokenizer().decode(model.generate(ids("Once"), max_new_tokens=5)[0])
    assert capsys.readouterr().out[:-1] == "".join(x if x.isprintable() or x in "\n\t" else "\ufffd" for x in text)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("predict model new.csv --output new.csv", "the input"),
        ("predict model new.csv --output kept.xlsx", "must end in .csv"),
        ("predict model new.csv --output kept.csv --text_column_name body", "body"),
        ("predict model new.csv --output kept.csv --decimal ,", "--decimal does not apply"),
        ("predict model kept.csv", "'prediction' already"),
        ("predict model broken.jsonl --output kept.csv", "line 8"),
        ("predict model missing.csv --output kept.csv", "missing.csv"),
        ("predict runs/1/model new.csv", "runs/1/model is no folder here"),
        ("embed model new.csv --output kept.csv", "must end in .npy"),
        ("generate model Once", "no causal language model"),
    ],
)
def test_an_error_names_its_cause_and_leaves_every_file_as_it_was(tmp_path, capsys, command, cause):
    saved("model", LongConvForSequenceClassification)
    (tmp_path / "kept.csv").write_text("text,prediction\na,b\n")
    (tmp_path / "broken.jsonl").write_text('{"text": "a"}\n' * 7 + '{"text": \n')
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()}
    assert cli.main(command.split()) == 1
    assert cause in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "content", "flags"),
    [
        ("one.csv", 'text\ngood\n""\n\ntext\n', []),
        ("bare.csv", 'good\n""\ntext\n', ["--text_column_name", "1"]),
        ("null.jsonl", '{"text": "good"}\n{"text": null}\n{"text": "text"}\n', []),
    ],
)
def test_no_row_is_dropped(name, content, flags, tmp_path):
    model = saved("model", LongConvForSequenceClassification)
    (tmp_path / name).write_text(content)
    run("embed", "model", name, "--output", "out.npy", *flags)
    first, _, last = numpy.load("out.npy")
    for vector, text in ((first, "good"), (last, "text")):
        assert vector == pytest.approx(model.model(ids(text))[0].mean(1)[0].detach().numpy(), abs=1e-5)


def test_fasta_ids_keep_their_bars(tmp_path):
    saved("model", LongConvForSequenceClassification)
    (tmp_path / "a.fasta").write_text(">sp|P1|A one\nACGT\n>sp|P2|B two\nTT\n")
    run("predict", "model", "a.fasta", "--output", "out.csv")
    assert list(read("out.csv").id) == ["sp|P1|A", "sp|P2|B"]


@pytest.mark.parametrize("flags", [["--text_column_name", "notes"], ["--text_pair_column_name", "notes"]])
def test_a_default_regressor_learns_prices_and_remembers_its_columns(flags):
    rows = {"text": "a house", "notes": ["small old", "large new"] * 40, "label": [1000.5, 1500.5] * 40}
    pandas.DataFrame(rows).to_csv("prices.csv", index=False)
    run(
        "train",
        "classification",
        "--train_file",
        "prices.csv",
        "--problem_type=regression",
        "--output_dir=model",
        *flags,
    )
    run("predict", "model", "prices.csv", "--output", "out.csv")
    assert list(map(float, read("out.csv").prediction[:2])) == pytest.approx([1000, 1500], abs=100)
    if "--text_column_name" in flags:
        run("predict", "model", "new.csv", "--output", "out.csv")
        assert len(read("out.csv")) == len(TEXTS)
