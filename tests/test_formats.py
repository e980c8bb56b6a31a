"""What each release stored must open in this one. The literals, and the figures beside them, are that release's own."""

import importlib
import json

import pytest
import torch
import transformers

import hf_longconv
from hf_longconv.integration.configs import unused_fields
from hf_longconv.models.saving_longconv import FORMAT_VERSION
from support.formats import FOLDER, inputs_of, write_data, write_model, write_stopped_run
from support.scripts import losses, run_script

VERSIONS = {n: json.loads((FOLDER / f"version_{n}.json").read_text()) for n in range(1, FORMAT_VERSION + 1)}


def cases(kind):
    named = {f"{number}-{name}": case for number, own in VERSIONS.items() for name, case in own[kind].items()}
    return pytest.mark.parametrize("case", named.values(), ids=named)


@cases("models")
def test_a_model_opens_whole_and_gives_its_old_outputs(tmp_path, case):
    stored = write_model(tmp_path / "model", case)
    model_class = getattr(hf_longconv, *case["config"]["architectures"])
    model, report = model_class.from_pretrained(tmp_path / "model", output_loading_info=True)
    assert not any(report.values())
    torch.testing.assert_close({name: model.state_dict()[name] for name in stored}, stored, atol=0, rtol=0)
    assert model(**inputs_of(case))[0].flatten()[-6:].tolist() == pytest.approx(case["last_outputs"], abs=1e-4)
    config = transformers.AutoConfig.from_pretrained(tmp_path / "model")
    fields = json.loads(config.to_json_string(use_diff=False)) | {x: getattr(config, x) for x in unused_fields(config)}
    assert fields.items() >= {name: x for name, x in case["config"].items() if name != "transformers_version"}.items()


@cases("runs")
def test_a_stopped_run_goes_on_as_its_release_would(tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)
    write_stopped_run(tmp_path / "out", case)
    results = run_script(importlib.import_module(case["script"]), tmp_path / "out", **case["flags"], max_steps=5)
    assert losses(results) == pytest.approx(losses(case["progress"]) + case["next_losses"], rel=1e-4)
