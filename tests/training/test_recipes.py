"""The recipes against the authors' settings, and runs that were stopped under their first versions."""

import re
import shlex
from pathlib import Path

import pytest
import torch
import yaml
from accelerate.state import AcceleratorState

import language_modeling
from hf_longconv import LongConvConfig, LongConvModel
from hf_longconv.commands.kernel_plot import layers_of
from hf_longconv.training.learner import Learner
from support.corpora import write_corpus
from support.scripts import as_flags, train, weights, write_series

RECIPES = {
    f"{path.parent.name}/{path.stem}": path for path in Path(language_modeling.__file__).parent.glob("recipes/*/*.yaml")
}
AUTHORS_BATCHES = {"listops": 50, "text": 16, "retrieval": 64, "image": 50, "pathfinder": 64, "pathx": 16}
AUTHORS_BATCHES |= {"openwebtext": 512, "pile_5b": 256, "wikitext103": 512}
ADDED = ("pad_vocab_size_multiple", "embedding_dropout", "attention_dropout", "resid_pdrop")
FIRST_VERSIONS = {
    "openwebtext": {"global_batch_size": 32, "max_steps": 3051758},
    "pile_5b": {"kernel_learning_rate": 1e-3},
    "wikitext103_gpt2": {},
}


@pytest.mark.parametrize("name", sorted(RECIPES))
def test_a_step_does_not_depend_on_the_number_of_processes(name):
    recipe = yaml.safe_load(RECIPES[name].read_text())
    assert recipe["global_batch_size"] == AUTHORS_BATCHES.get(Path(name).name, recipe["global_batch_size"])


@pytest.mark.parametrize("name", sorted(name for name in RECIPES if name.endswith("small")))
def test_a_small_recipe_starts_with_a_third_of_its_taps_alive(name):
    recipe = yaml.safe_load(RECIPES[name].read_text())
    first = recipe | recipe.get("earlier_stages", [{}])[0]
    fields = {field: first[field] for field in ("kernel_init", "kernel_form", "squash") if field in first}
    torch.manual_seed(0)
    config = LongConvConfig(block_type="s4", hidden_size=first["hidden_size"], num_hidden_layers=1, **fields)
    assert layers_of(LongConvModel(config))[0].live > 1 / 3


@pytest.mark.parametrize("name", FIRST_VERSIONS)
@pytest.mark.parametrize("by_name", [False, True])
def test_a_run_of_an_old_recipe_goes_on_with_it(tmp_path, monkeypatch, name, by_name):
    path, step = RECIPES[f"language_modeling/{name}"], Learner.step
    old = {field: value for field, value in yaml.safe_load(path.read_text()).items() if field not in ADDED}
    (tmp_path / "old.yaml").write_text(yaml.safe_dump(old | FIRST_VERSIONS[name]))
    flags = {"data_dir": write_corpus(tmp_path / "corpus"), "tokenizer_name": "bytes", "block_size": 4, "save_steps": 1}
    flags |= {"hidden_size": 4, "num_hidden_layers": 2, "num_attention_heads": 1, "per_device_train_batch_size": 256}

    def run(recipe, folder, steps, *more):
        def step_or_stop(*arguments):
            if (tmp_path / folder / f"checkpoint-{steps}").exists():
                raise KeyboardInterrupt
            return step(*arguments)

        monkeypatch.setattr(Learner, "step", step_or_stop)
        AcceleratorState._reset_state(reset_partial_state=True)
        with pytest.raises(KeyboardInterrupt):
            language_modeling.main([*as_flags(flags | {"recipe": recipe, "output_dir": tmp_path / folder}), *more])
        return weights(tmp_path / folder / f"checkpoint-{steps}")

    monkeypatch.setattr("hf_longconv.tasks.language.build.stream_checksum", lambda corpus: corpus.checksum())  # as then
    run(tmp_path / "old.yaml", "cut", 1)
    progress = tmp_path / "cut" / "checkpoint-1" / "progress.json"
    progress.write_text(progress.read_text().replace('"embedding_dropout": null,', ""))  # the first release had none
    advice = []
    if by_name:
        progress.write_text(progress.read_text().replace('"edition"', '"format_version"'))
    else:  # a file is the user's, so the refusal names the flags that undo its changes
        with pytest.raises(ValueError, match="To go on with it") as refusal:
            run(path, "cut", 3)
        advice = shlex.split(re.search(r"add `(.*)`", str(refusal.value))[1])
        advice += as_flags(FIRST_VERSIONS[name])
    resumed = run(name if by_name else path, "cut", 3, *advice)
    torch.testing.assert_close(resumed, run(tmp_path / "old.yaml", "whole", 3), atol=0, rtol=0)


@pytest.mark.parametrize("flags", [{}, {"recipe": "small"}], ids=["default", "by name"])
def test_a_stopped_run_keeps_its_recipe_when_ours_changes(tmp_path, monkeypatch, flags):
    flags = flags | {"train_file": write_series(tmp_path / "a.csv", 400, 1), "prediction_length": 3}
    first = train("forecasting", tmp_path / "out", **flags, max_steps=2)["settings"]
    for name in ("tasks.forecasting.build.default_recipe", "training.command_line.read_recipe"):
        monkeypatch.setattr(f"hf_longconv.{name}", lambda *_: {"hidden_size": "8", "learning_rate": "0.5"})
    assert train("forecasting", tmp_path / "out", **flags, max_steps=4)["settings"] == first
    assert train("forecasting", tmp_path / "new", **flags, max_steps=1)["settings"]["learning_rate"] == 0.5
