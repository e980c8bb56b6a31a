"""The scripts to copy and edit, and the README of `examples/`."""

import re
from pathlib import Path

import pytest
import torch
from accelerate.state import AcceleratorState
from huggingface_hub import ModelCard
from transformers import AutoModelForCausalLM, AutoTokenizer, pipeline

import fine_tune_as_classifier
import fine_tune_with_trainer
import train_with_accelerate
from hf_longconv import LongConvConfig, byte_tokenizer
from hf_longconv.training.recipes import built_in
from support.models import tiny_model
from support.scripts import as_flags

EXAMPLES = Path(train_with_accelerate.__file__).parent
README = (EXAMPLES / "README.md").read_text(encoding="utf-8")
TEXT, BLOCK_SIZE = "Grüße from long convolutions. " * 30, 16  # 60 rows, of which 6 are held out


@pytest.fixture
def flags(tmp_path):
    AcceleratorState._reset_state(reset_partial_state=True)
    (tmp_path / "text.txt").write_text(TEXT, encoding="utf-8")
    return {"train_file": tmp_path / "text.txt", "output_dir": tmp_path / "out", "block_size": BLOCK_SIZE}


@pytest.fixture
def saved_model(tmp_path):
    tiny_model(vocab_size=257).save_pretrained(tmp_path / "base")
    byte_tokenizer().save_pretrained(tmp_path / "base")
    return tmp_path / "base"


def held_out_loss(source):
    tokenizer, model = AutoTokenizer.from_pretrained(source), AutoModelForCausalLM.from_pretrained(source)
    rows = torch.tensor(tokenizer(TEXT)["input_ids"]).view(-1, BLOCK_SIZE)[-6:]
    return model(rows, labels=rows).loss.item()


def test_the_accelerate_loop_learns_and_saves_the_model_that_it_scored(flags):
    losses = train_with_accelerate.main([*as_flags(flags), "--batch_size=4", "--epochs=2", "--use_cpu"])
    assert losses[1] < losses[0] < 4  # an untrained model has ln(257), or 5.5
    assert held_out_loss(flags["output_dir"]) == pytest.approx(losses[1], rel=1e-4)


@pytest.mark.parametrize("pushes", [True, False])
def test_fine_tuning_learns_saves_and_pushes_only_if_asked(flags, saved_model, hub, repo_id, pushes):
    flags |= {"model_name_or_path": saved_model, "max_steps": 10, "learning_rate": 0.02, "use_cpu": True}
    before, after = fine_tune_with_trainer.main(as_flags(flags | {"hub_model_id": repo_id, "push_to_hub": pushes}))
    assert after < before - 0.5
    assert (repo_id in hub.repos) == pushes
    source = repo_id if pushes else flags["output_dir"]
    assert held_out_loss(source) == pytest.approx(after, rel=1e-4)
    assert AutoModelForCausalLM.from_pretrained(source).config.use_cache
    if pushes:
        assert f"{after:.6g}" in ModelCard.load(repo_id).text


def test_a_language_model_becomes_a_classifier(tmp_path, flags, saved_model):
    config = LongConvConfig(vocab_size=257, block_type="gated", hidden_size=32, num_hidden_layers=1, kernel_length=8)
    AutoModelForCausalLM.from_config(config).save_pretrained(saved_model)
    rows = [f"{'the ' * (n % 4)}{'fine plot,good' if n % 3 else 'dull plot,bad'}" for n in range(200)]
    flags["train_file"].write_text("\n".join(["text,label", *rows]))
    flags |= {"model_name_or_path": saved_model, "max_steps": 60, "learning_rate": 0.003, "use_cpu": True}
    del flags["block_size"]
    assert fine_tune_as_classifier.main(as_flags(flags)) >= 0.9  # the commonest class has two in three
    guesses = pipeline("text-classification", str(tmp_path / "out"))(["the dull plot", "the fine plot"])
    assert [guess["label"] for guess in guesses] == ["bad", "good"]


@pytest.mark.parametrize("script", [fine_tune_with_trainer, train_with_accelerate])
def test_a_text_that_is_too_short_is_named(flags, saved_model, script, capsys):
    model = {"model_name_or_path": saved_model} if script is fine_tune_with_trainer else {}
    with pytest.raises(SystemExit):
        script.main([*as_flags(flags | model | {"block_size": 100}), "--use_cpu"])
    assert "text.txt has 960" in capsys.readouterr().err


def test_each_recipe_that_the_readme_names_exists():
    in_commands = re.findall(r"train (\w+) --recipe (\w+)", README)
    in_file_table = [
        (task, name)
        for task, cell in re.findall(r"^\| \[`recipes/(\w+)/`\]\S+ \|(.*)", README, re.MULTILINE)
        for name in re.findall(r"`(\w+)`", cell)
    ]
    assert in_commands
    assert in_file_table
    assert [(task, name) for task, name in in_commands + in_file_table if name not in built_in(task)] == []


def test_the_readmes_links_lead_somewhere_and_to_every_script_and_launch_file():
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", README)
    for target, anchor in links:
        assert (EXAMPLES / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (EXAMPLES / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert {*EXAMPLES.glob("*.py"), *EXAMPLES.glob("launch/*")} <= {EXAMPLES / target for target, _ in links}
