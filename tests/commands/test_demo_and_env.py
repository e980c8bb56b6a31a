import re

import pytest
import torch
from transformers import AutoModelForCausalLM

from flashbutterfly import cpu
from hf_longconv import LongConvForCausalLM
from hf_longconv.cli import main
from hf_longconv.commands import output_folder


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.txt").write_text("Grüße from the demo. " * 100, encoding="utf-16")


def write(folder, text):
    with output_folder.writing(folder) as scratch:
        (scratch / "model.txt").write_text(text)


def test_demo_learns_saves_reloads_and_samples(capsys):
    assert main(["demo", "--text", "text.txt", "--max_steps", "12"]) == 0
    printed = capsys.readouterr()
    before, after = map(float, re.findall(r"Held-out bits per byte \w+: +([\d.]+)", printed.out))
    assert after < before - 2
    assert f"Backend: {'torch' if cpu.why_unavailable() else 'cpu'}" in printed.out
    assert "12/12" in printed.err
    assert "Grüße" in printed.out.partition("reloaded model:")[2]
    assert type(AutoModelForCausalLM.from_pretrained("longconv-demo")) is LongConvForCausalLM


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--text", "absent.txt"], "absent.txt"),
        (["--text", "short.txt"], "has 5 bytes"),
        (["--max_steps", "0"], "--max_steps"),
        (["--encoding", "cp1252"], "--text"),
        (["--output_dir", "."], "did not write"),
        (["--output_dir", "missing/.."], "did not write"),
        (["--output_dir", "text.txt"], "is a file"),
        (["--output_dir", "text.txt/model"], "Not a directory"),
    ],
)
def test_demo_names_bad_input_before_any_work(tmp_path, capsys, arguments, message):
    (tmp_path / "short.txt").write_text("short")
    assert main(["demo", *arguments]) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["short.txt", "text.txt"]


def test_own_folder_is_written_again(tmp_path):
    folder = tmp_path / "a [new] folder" / "model"
    write(folder, "first")
    (folder / ".DS_Store").write_text("kept")
    write(folder, "second")
    assert ((folder / "model.txt").read_text(), (folder / ".DS_Store").read_text()) == ("second", "kept")


@pytest.mark.parametrize("name", ["model.txt", "notes.txt"])
def test_folder_with_the_users_work_is_left_alone(tmp_path, name):
    write(tmp_path / "model", "first")
    (tmp_path / "model" / name).write_text("the user's")
    with pytest.raises(FileExistsError, match=name):
        write(tmp_path / "model", "second")
    assert (tmp_path / "model" / name).read_text() == "the user's"


def test_a_file_that_appears_during_the_save_is_left_alone(tmp_path):
    with pytest.raises(FileExistsError, match=r"notes\.txt"), output_folder.writing(tmp_path / "model"):
        (tmp_path / "model" / "notes.txt").write_text("the user's")
    assert (tmp_path / "model" / "notes.txt").exists()


def test_failed_save_keeps_the_earlier_one(tmp_path):
    write(tmp_path / "model", "first")
    with pytest.raises(UnicodeEncodeError):
        write(tmp_path / "model", "\ud800")
    assert (tmp_path / "model" / "model.txt").read_text() == "first"
    write(tmp_path / "model", "third")


def test_env_gives_versions_and_reasons(capsys, monkeypatch):
    monkeypatch.setenv("FLASHBUTTERFLY_ISA", "vax")
    assert main(["env"]) == 0
    facts = dict(re.split(r"  +", line, maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert facts["torch"] == torch.__version__
    assert re.match(r"not usable: \w+", facts["backend cpu"])
    assert facts["backend direct"] == "usable"
