"""Work follows what a model reads, and a file past a limit is refused before it is unfolded."""

import io
import random
import warnings
from pathlib import Path

import openpyxl
import pandas
import pytest
import torch
from tokenizers import pre_tokenizers
from transformers import AutoModel

from hf_longconv import byte_tokenizer, cli
from hf_longconv.data import cutting
from hf_longconv.data.corpus.bpe import train_bpe
from hf_longconv.data.corpus.shards import Corpus, Files
from hf_longconv.data.tables import read_table
from hf_longconv.data.words import train_words
from support.files import zipped
from support.scripts import refusal, train, write_reviews, write_series


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bases(count):
    return "".join(random.Random(count).choices("ACGT", k=count))


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("kind", ["bytes", "words"])
@pytest.mark.parametrize("limit", [3, 130, 2048])
def test_a_shortened_text_gives_the_tokens_of_the_whole(kind, limit, side):
    rng = random.Random(limit)
    text = "".join(rng.choices(["film ", "naïve", "字", ", ", " " * 40, "plot ", "\n"], k=30_000))
    tokenizer = byte_tokenizer() if kind == "bytes" else train_words([text[:5000]])
    tokenizer.truncation_side = side
    part = cutting.shortened(tokenizer, text, limit)
    assert len(part) < len(text) / 3
    assert tokenizer(part, truncation=True, max_length=limit) == tokenizer(text, truncation=True, max_length=limit)


def test_no_command_hands_a_tokenizer_a_whole_chromosome(tmp_path, monkeypatch):
    def encode(self, text, *others, **options):
        lengths.extend(map(len, [text] if isinstance(text, str) else text))
        return original(self, text, *others, **options)

    def trained(texts, most_tokens):
        lengths.extend(map(len, texts := list(texts)))
        return train_words(texts, most_tokens)

    lengths, original = [], type(byte_tokenizer()).__call__
    monkeypatch.setattr(type(byte_tokenizer()), "__call__", encode)
    monkeypatch.setattr("hf_longconv.data.words.train_words", trained)
    Path("a.fa").write_text("".join(f">{n} {'ab'[n % 2]}\n{bases(400_000 if n < 2 else 50 + n)}\n" for n in range(20)))
    with pytest.warns(UserWarning, match="2 of the 20 test texts are cut to 130 tokens"):
        train("classification", tmp_path / "out", train_file="a.fa", test_file="a.fa", max_seq_length=130, max_steps=2)
    with pytest.warns(UserWarning, match="2 of the texts had to be cut"):
        assert cli.main(["predict", "out", "a.fa"]) == 0
    assert 0 < max(lengths) < 20_000


def test_training_says_nothing_of_cuts_if_there_are_none(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* cut ")
        train(
            "classification",
            tmp_path / "out",
            train_file=write_reviews(Path("a.csv"), 60),
            max_seq_length=13,
            max_steps=1,
        )


@pytest.mark.parametrize(("name", "tokenizer"), [("a.fa", "bytes"), ("wrapped.txt", "bytes"), ("words.txt", "bpe")])
def test_much_dna_is_still_read_base_by_base(tmp_path, monkeypatch, capsys, name, tokenizer):
    monkeypatch.setattr("hf_longconv.tasks.language.build._MOST_READ_AS_BYTES", 10_000)
    lines = [bases(60 + n) if name != "words.txt" else f"{n} plain words " * 5 for n in range(300)]
    Path(name).write_text("\n".join([">chr1"] * (name == "a.fa") + lines))
    flags = {"hidden_size": 8, "num_hidden_layers": 1, "block_size": 16, "max_steps": 1}
    train("language_modeling", tmp_path / "out", train_file=name, **flags)
    assert f"--tokenizer_name={tokenizer}" in capsys.readouterr().out


def test_bpe_learns_from_short_pieces_of_endless_words():
    Path("a.txt").write_text("A" * 100_000)
    tokens = train_bpe(Corpus("a", Files(["a.txt"], "text", None)), 300).get_vocab()
    assert max(len(token) for token in tokens.keys() - pre_tokenizers.ByteLevel.alphabet()) == 32


def test_rows_of_one_series_give_the_scores_of_whole_rows_in_any_units(tmp_path):
    flags = {"prediction_length": 3, "max_steps": 20}
    apart = train("forecasting", tmp_path / "out", train_file=write_series(Path("a.csv"), 90, 12, flat=5.0), **flags)
    whole = train("forecasting", tmp_path / "whole", train_file="a.csv", model_name_or_path="out", max_steps=0)
    assert (apart["sample_series"], whole["sample_series"]) == (True, None)
    scores = [name for name in apart if name.startswith(("eval_", "test_"))]
    assert [whole[name] for name in scores] == pytest.approx([apart[name] for name in scores], rel=1e-3)
    write_series(Path("small.csv"), 90, 12, flat=5.0, unit=1e-12)
    train("forecasting", tmp_path / "small", train_file="small.csv", **flags)
    usual, small = (pandas.read_csv(f"{folder}/forecast.csv", index_col=0) for folder in ("out", "small"))
    assert (small * 1e12).to_numpy() == pytest.approx(usual.to_numpy(), abs=0.02)


def test_a_sparse_long_table_is_refused_before_its_grid_is_made(capsys, monkeypatch):
    times = pandas.date_range("2000", periods=2001, freq="h")
    Path("a.csv").write_text("date,id,v\n" + "".join(f"{times[n + j]},p{n},1.5\n" for n in range(2000) for j in (0, 1)))
    assert "2,000 series over 2,001 steps" in refusal(capsys, "train forecasting --train_file a.csv --output_dir out")


def open_document(far):
    def cell(text):
        return f'<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>'

    rows = f"<table:table-row>{cell('text')}</table:table-row><table:table-row>{cell('good')}</table:table-row>"
    gap = '<table:table-cell table:number-columns-repeated="1000"/>'
    rows += f'<table:table-row table:number-rows-repeated="900000">{gap}</table:table-row>'
    rows += f"<table:table-row>{gap}{cell('x')}</table:table-row>" * far
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    sheet = f'<office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet>'
    content = f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>"
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def excel(far):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"] = "text", "good"
    book.active["ALM900003"].font = openpyxl.styles.Font(bold=True)
    book.active["ALM900003"] = "x" if far else None
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize(("name", "make"), [("a.xlsx", excel), ("a.ods", open_document)])
def test_a_far_value_is_refused_and_far_formatting_is_not(name, make):
    Path(name).write_bytes(make(far=False))
    assert [row.values for row in read_table(Path(name), ["text"])] == [["good"]]
    Path(f"far-{name}").write_bytes(make(far=True))
    with pytest.raises(ValueError, match="row 900,003 and column 1,001"):
        list(read_table(Path(f"far-{name}"), ["text"]))


def test_an_endless_line_is_refused(monkeypatch):
    monkeypatch.setattr("hf_longconv.data.text_files._LONGEST_LINE", 100)
    Path("a.csv").write_text(f"text\nshort\n{'a' * 500}\n")
    with pytest.raises(ValueError, match="line 3 has 100 characters or more"):
        list(read_table(Path("a.csv"), ["text"]))


def test_a_forecast_follows_a_change_of_units_and_a_zero_series_may_wake(tmp_path):
    table = pandas.read_csv(write_series(Path("a.csv"), 90, 9, flat=0.0), index_col=0)
    run = train(
        "forecasting", tmp_path / "out", train_file="a.csv", prediction_length=3, max_steps=20, sample_series=False
    )
    assert run["settings"]["global_batch_size"] == 32
    (60 * table).to_csv("minutes.csv")
    with pytest.warns(UserWarning, match="another scale"):
        assert cli.main(["predict", "out", "minutes.csv", "--output", "next.csv"]) == 0
    usual, scaled = (pandas.read_csv(name, index_col=0) for name in ("out/forecast.csv", "next.csv"))
    assert (scaled / 60).to_numpy() == pytest.approx(usual.to_numpy(), abs=0.2)
    awake = torch.rand(1, 24, 10) * 1000
    assert AutoModel.from_pretrained("out")(awake).prediction_outputs.isfinite().all()
