import csv
import random
import re
import runpy
import subprocess
import sys

import numpy
import pandas
import pytest
from accelerate.state import AcceleratorState

from hf_longconv import cli
from hf_longconv.data.series.csv_series import Series
from hf_longconv.data.series.season import season_of
from hf_longconv.tasks import TASKS
from support.formats import FOLDER, write_data
from support.scripts import TINY_LM, as_flags, losses, results, train, weights, write_reviews
from test_formats import VERSIONS


def help_of(capsys, *command):
    with pytest.raises(SystemExit, match="0"):
        cli.main([*command, "--help"])
    return capsys.readouterr().out


def test_the_first_help_imports_nothing_heavy():
    code = "import sys, hf_longconv_launcher as l\ntry: l.main(['--help'])\nfinally: print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert {"train", "predict", "embed", "generate"} <= set(printed.split())
    assert not {"torch", "transformers", "numpy", "hf_longconv"} & set(printed.split())


@pytest.mark.parametrize("command", [*(f"train {task}" for task in TASKS), "predict", "embed", "generate"])
def test_every_flag_that_is_shown_is_explained(capsys, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "2000")
    entries = re.split(r"\n(?=  -)", help_of(capsys, *command.split()))[1:]
    explained = [re.match(r"  \S.*?\s{2,}(?!\(default)\S", entry.split("\n\n")[0], re.DOTALL) for entry in entries]
    assert len(entries) > 4
    assert [entry for entry, match in zip(entries, explained, strict=True) if not match] == []


@pytest.mark.parametrize("task", TASKS)
def test_help_starts_with_a_dozen_flags(capsys, task):
    first = help_of(capsys, "train", task).partition("what most runs need:")[2].partition("\n\n")[0]
    flags = re.findall(r"^  --(\w+)", first, re.MULTILINE)
    assert 10 <= len(flags) <= 12
    assert {"train_file", "output_dir"} <= set(flags)


def test_help_has_the_configs_own_words_and_only_the_tasks_flags(capsys):
    forecasting, language = (
        " ".join(help_of(capsys, "train", x).split()) for x in ("forecasting", "language_modeling")
    )
    assert "Steps that are forecast." in forecasting
    assert "Taps of each kernel. By default both lengths together." in forecasting
    assert not re.search("--(pooling|block_size|vocab_size|pair_head)", forecasting)
    assert not re.search("--(pooling|prediction_length|bidirectional)", language)


def test_recipes_are_listed_printed_and_found_by_name(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["recipes"]) == 0
    assert {*TASKS, "pile_5b", "pathx", "etth1"} <= set(capsys.readouterr().out.split())
    assert cli.main(["recipes", "language_modeling", "small"]) == 0
    assert "learning_rate: 3e-3" in capsys.readouterr().out
    (tmp_path / "book.txt").write_text("one two three. " * 2000)
    run = train("language_modeling", tmp_path / "out", recipe="small", train_file="book.txt", max_steps=1, **TINY_LM)
    assert run["settings"]["learning_rate"] == 3e-3
    assert cli.main(["train", "language_modeling", "--recipe", "pile", "--output_dir", "x"]) == 1
    assert "pile_5b" in capsys.readouterr().err


def test_the_default_classifier_learns_words_and_repeats_itself(tmp_path, capsys):
    data = write_reviews(tmp_path / "reviews.csv", 400)
    first, second = (train("classification", tmp_path / name, train_file=data) for name in "ab")
    assert first["eval_accuracy"] >= 0.95
    assert first["eval_majority_accuracy"] == pytest.approx(2 / 3, abs=0.15)
    assert "beats the majority baseline" in capsys.readouterr().out
    assert losses(first) == losses(second)


@pytest.mark.parametrize(
    "flags", [{"block_type": "hyena"}, {"tokenizer_name": "bytes"}, {"problem_type": "regression"}], ids=str
)
def test_a_flag_replaces_part_of_the_default(tmp_path, flags):
    (tmp_path / "a.csv").write_text("text,label\n" + "".join(f"word{n % 2} and {n},{n % 2}\n" for n in range(300)))
    settings = train("classification", tmp_path / "out", train_file=tmp_path / "a.csv", max_steps=2, **flags)[
        "settings"
    ]
    assert all(settings[name] == value for name, value in flags.items() if name != "tokenizer_name")
    assert (settings["vocab_size"] == 257) == ("problem_type" not in flags)


def test_the_log_says_when_a_model_has_not_beaten_its_baseline(tmp_path, capsys):
    letters = random.Random(0).choices("ab", [3, 1], k=40_000)
    (tmp_path / "noise.txt").write_text("".join(letters))
    run = train("language_modeling", tmp_path / "out", train_file=tmp_path / "noise.txt", max_steps=1)
    assert run["eval_unigram_perplexity"] == pytest.approx(0.75**-0.75 * 0.25**-0.25, rel=0.04)
    assert "HAS NOT BEATEN the unigram baseline" in capsys.readouterr().out


def test_a_week_of_working_days_is_five_steps():
    days = pandas.bdate_range("2024-01-01", periods=100)
    assert season_of(Series(["y"], numpy.zeros((100, 1)), "day", days), 100) == 5


@pytest.mark.parametrize(("step", "season"), [("h", 24), ("D", 7), ("M", 12), (None, 17)])
def test_the_last_season_is_the_calendars_or_the_datas(tmp_path, step, season):
    rng, times = numpy.random.default_rng(0), numpy.arange(600)
    values = 3 * numpy.sin(2 * numpy.pi * times / season) + rng.normal(size=600)
    with (tmp_path / "a.csv").open("w", newline="") as file:
        stamps = times.astype(f"M8[{step}]") if step else times
        csv.writer(file).writerows(
            [("time", "y"), *zip(stamps.astype("M8[s]") if step else stamps, values, strict=True)]
        )
    run = train("forecasting", tmp_path / "out", train_file=tmp_path / "a.csv", prediction_length=5, max_steps=40)
    errors = [values[now + lead] - values[now + lead - season] for now in range(480, 596) for lead in range(5)]
    assert run["season"] == season
    assert run["test_last_season_mse"] == pytest.approx(numpy.mean(numpy.square(errors)) / values[:420].var(), rel=1e-4)


@pytest.mark.parametrize("case", VERSIONS[1]["runs"].values(), ids=VERSIONS[1]["runs"])
def test_a_users_copy_of_a_released_script_and_the_command_both_run(tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)
    flags = case["flags"] | {"max_steps": 2}
    AcceleratorState._reset_state(reset_partial_state=True)
    script = runpy.run_path(FOLDER / "examples_1" / f"{case['script']}.py")
    script["main"](as_flags(flags | {"output_dir": "copy", "use_cpu": True}))
    assert results(tmp_path / "copy")["steps"] == 2
    data = {name: value for name, value in flags.items() if not name.endswith(("_size", "_layers", "_heads"))}
    assert train(case["script"], tmp_path / "command", **data)["steps"] == 2


def test_embeddings_learn_at_their_own_rate(tmp_path):
    flags = {"train_file": write_reviews(tmp_path / "a.csv", 40), "learning_rate": 0, "kernel_learning_rate": 0}
    for rate in (0, 0.5):
        train("classification", tmp_path / str(rate), **flags, max_steps=1, embedding_learning_rate=rate)
    before, after = weights(tmp_path / "0"), weights(tmp_path / "0.5")
    moves = {name: float((after[name] - before[name]).abs().max()) for name in before}
    assert {name: move for name, move in moves.items() if move} == {
        f"model.embed_tokens.{name}": pytest.approx(0.5, rel=0.01) for name in ("weight", "bigram_weight")
    }


@pytest.mark.parametrize("flags", [{"model_type": "gpt2", "hidden_size": 16}, {"block_type": "s4"}], ids=str)
def test_the_default_language_model_gives_way_to_another(tmp_path, flags):
    (tmp_path / "book.txt").write_text("one two three. " * 1000)
    run = train("language_modeling", tmp_path / "out", train_file=tmp_path / "book.txt", max_steps=1, **flags)
    assert run["settings"].get("n_embd") == 16 or run["settings"]["block_type"] == "s4"


@pytest.mark.costly
def test_accelerate_launches_the_module(tmp_path):
    data = {"train_file": write_reviews(tmp_path / "a.csv", 40), "max_steps": 2, "output_dir": tmp_path / "out"}
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--cpu", "-m", "hf_longconv"]
    subprocess.run([*launcher, "train", "classification", *as_flags(data)], check=True, capture_output=True)
    assert results(tmp_path / "out")["steps"] == 2
