"""An error names its true cause, in a few lines."""

import json
from pathlib import Path

import pytest
from transformers import AutoModel, pipeline

from hf_longconv import LongConvModel
from hf_longconv.common.errors import explain
from hf_longconv.data.labels import infer_labels
from support.formats import write_data
from support.hyenadna import publish
from support.scripts import refusal, train


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data(tmp_path)


@pytest.mark.parametrize("depth", [300, 5000])
@pytest.mark.parametrize("form", ["{}\n{}", "[{},{}]"])
def test_deep_json_is_refused(capsys, depth, form):
    Path("a.json").write_text(form.format(*['{"text": "a", "label": "b", "x": ' + "[" * depth + "]" * depth + "}"] * 2))
    assert "levels deep" in refusal(capsys, "train classification --train_file a.json --output_dir out")


def test_ids_as_labels_are_called_so(capsys):
    Path("a.csv").write_text("text,label\n" + "".join(f"a text,id{row}\n" for row in range(300)))
    assert "most labels occur only once" in refusal(capsys, "train classification --train_file a.csv --output_dir out")


@pytest.mark.parametrize(("known", "name"), [(None, "caf\u00e9"), (["cafe\u0301", "tea"], "cafe\u0301")])
def test_two_unicode_spellings_are_one_class(known, name):
    rows = [["caf\u00e9"], ["cafe\u0301"], ["tea"], ["tea"]]
    labels = infer_labels({"train": rows, "test": rows[1:2]}, None, known)
    assert (labels.names, labels.targets(rows).tolist()) == ([name, "tea"], [0, 0, 1, 1])


@pytest.mark.parametrize("name", ["tokenizer.json", "tokenizer_config.json", "config.json"])
def test_a_truncated_file_of_a_model_is_named(tmp_path, capsys, name):
    train("classification", tmp_path / "model", train_file="rows.csv", max_steps=1)
    Path("model", name).write_bytes(Path("model", name).read_bytes()[:-20])
    assert f"model/{name} is truncated" in refusal(capsys, "predict model rows.csv")


@pytest.mark.parametrize("task", ["classification", "forecasting --target_column_names absent"])
def test_a_wide_tables_columns_are_not_all_listed(capsys, task):
    Path("a.csv").write_text(",".join(f"column_{n}" for n in range(3000)) + "\n" + f"{'0.5,' * 2999}0.5\n" * 3)
    message = refusal(capsys, f"train {task} --train_file a.csv --output_dir out")
    assert "and 2,988 more" in message
    assert len(message) < 400


def test_any_message_keeps_its_cause_and_its_advice():
    message = explain(ValueError(f"the cause {'x' * 50_000} the advice"))
    assert (message[:9], message[-10:], len(message) < 1000) == ("the cause", "the advice", True)


def test_a_hyenadna_id_without_hf_is_told_to_add_it(tmp_path, capsys):
    Path("theirs").mkdir()
    Path("theirs/config.json").write_text(json.dumps({"d_model": 128, "layer": {"_name_": "hyena"}}))
    name = publish("theirs", "LongSafari/hyenadna-tiny-1k-seqlen")
    for load in (AutoModel.from_pretrained, LongConvModel.from_pretrained, lambda x: pipeline("feature-extraction", x)):
        with pytest.raises(ValueError, match=f"{name}-hf"):
            load(name)
    for command in (
        f"embed {name} rows.csv --output a.npy",
        f"train language_modeling --model_name_or_path {name} --train_file text.txt --output_dir out",
    ):
        assert f"{name}-hf" in refusal(capsys, command)
