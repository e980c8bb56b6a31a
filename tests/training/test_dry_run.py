import pytest
import yaml
from accelerate.state import AcceleratorState
from huggingface_hub import repo_exists

from hf_longconv.commands.train import run_script
from support.corpora import write_corpus
from support.scripts import TINY_LM, as_flags, write_reviews


def dry_run(task, folder, **flags):
    AcceleratorState._reset_state(reset_partial_state=True)
    return run_script(task, as_flags({"output_dir": folder, "use_cpu": True, "dry_run": True} | flags), as_command=True)


def test_it_plans_a_run_far_longer_than_itself_and_writes_nothing(tmp_path, capsys, repo_id):
    flags = TINY_LM | {"data_dir": write_corpus(tmp_path / "corpus"), "max_steps": 10**6}
    before = set(tmp_path.rglob("*"))
    plan = dry_run("language_modeling", tmp_path / "out", **flags, push_to_hub=True, hub_model_id=repo_id)
    assert set(tmp_path.rglob("*")) == before
    assert not repo_exists(repo_id)
    assert (plan["steps"], plan["tokens"]) == (10**6, 10**6 * 5 * 16)
    assert f"train {plan['parameters']:,} parameters on 80,000,000 tokens" in capsys.readouterr().out


def test_it_plans_each_stage_of_a_curriculum(tmp_path, capsys):
    recipe = {"hidden_size": 8, "num_hidden_layers": 1, "max_steps": 70, "earlier_stages": [{"max_steps": 30}]}
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    flags = {"train_file": write_reviews(tmp_path / "rows.csv", 40), "recipe": tmp_path / "recipe.yaml"}
    dry_run("classification", tmp_path / "out", **flags)
    printed = capsys.readouterr().out
    assert printed.index("in 30 steps") < printed.index("in 70 steps") < printed.index("All stages together")
    assert not (tmp_path / "out").exists()


def test_it_needs_steps(tmp_path):
    with pytest.raises(ValueError, match="--dry_run times training"):
        dry_run("language_modeling", tmp_path / "out", **TINY_LM, data_dir=write_corpus(tmp_path / "a"), max_steps=0)
