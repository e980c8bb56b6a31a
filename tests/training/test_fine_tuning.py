"""What a run keeps, and what it renews, of the model that it starts from."""

import json

import numpy
import pytest

from hf_longconv.common.folder_lock import check_can_write
from hf_longconv.tasks.classification import build
from support.scripts import TINY_LM, train, weights, write_reviews

TINY = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 8, "max_steps": 1}
SIGNALS = numpy.random.default_rng(0).normal(size=(24, 40))
CLASSES = numpy.arange(24) % 4


def run(folder, signals, labels, **flags):
    numpy.savez(data := folder.with_suffix(".npz"), X=signals, y=labels)
    train("classification", folder, train_file=data, validation_file=data, **{"max_steps": 1} | flags)
    return [json.loads((folder / name).read_text()) for name in ("config.json", "preprocessor_config.json")]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("first") / "model", SIGNALS, CLASSES, max_signal_length=30, **TINY)
    return folder


def test_what_is_kept_is_said_and_can_be_renewed(tmp_path, first, capsys):
    config, extractor = run(tmp_path / "kept", SIGNALS, CLASSES % 2, model_name_or_path=first)
    assert (len(config["id2label"]), extractor["max_length"]) == (4, 30)
    printed = capsys.readouterr().out
    assert "keeps its cut to 30 samples, which --uncut lifts; the scale of its inputs; its head of 4 classes" in printed
    config, extractor = run(tmp_path / "new", SIGNALS, CLASSES % 2, model_name_or_path=first, new_head=True, uncut=True)
    assert (len(config["id2label"]), extractor["max_length"]) == (2, None)


def test_other_units_get_their_own_scale(tmp_path, first):
    targets = 3000.5 + CLASSES
    with pytest.warns(UserWarning, match="in other units"):
        config, extractor = run(tmp_path / "a", SIGNALS / 1000, targets, model_name_or_path=first)
    assert extractor["std"] == pytest.approx([SIGNALS[:, :30].std() / 1000])
    assert [config["target_mean"], config["target_scale"]] == pytest.approx([targets.mean(), targets.std()])
    for shift, mean in ((1, targets.mean()), (1000, targets.mean() + 1000)):
        config, _ = run(tmp_path / str(shift), SIGNALS / 1000, targets + shift, model_name_or_path=tmp_path / "a")
        assert config["target_mean"] == pytest.approx(mean)


def test_the_last_stage_has_its_own_settings_and_its_folder_stays_locked(tmp_path, monkeypatch, capsys):
    stage = "earlier_stages:\n  - {max_signal_length: 10, hidden_dropout: 0.5, squash: 0.0001}\n"
    (recipe := tmp_path / "recipe.yaml").write_text(stage)
    real_build, refusals = build.build, []

    def build_beside_a_rival(*arguments):
        with pytest.raises(OSError, match="another run is using") as refusal:
            check_can_write(tmp_path / "model")
        refusals.append(refusal)
        return real_build(*arguments)

    monkeypatch.setattr(build, "build", build_beside_a_rival)
    config, extractor = run(tmp_path / "model", SIGNALS, CLASSES, recipe=recipe, **TINY)
    assert (extractor["max_length"], config["hidden_dropout"], len(refusals)) == (None, 0, 2)
    assert "This stage keeps an earlier one's squash." in capsys.readouterr().out


def test_a_language_model_gets_a_longer_context(tmp_path):
    flags = TINY_LM | {"train_file": write_reviews(tmp_path / "d.csv", 200), "max_steps": 1}
    train("language_modeling", tmp_path / "short", **flags)
    longer = {"model_name_or_path": tmp_path / "short", "kernel_length": 64, "block_size": 64}
    train("language_modeling", tmp_path / "long", **flags | longer, kernel_learning_rate=1e-9)
    old, new = (weights(tmp_path / name)["model.layers.0.mixer.conv.kernel"] for name in ("short", "long"))
    assert new.shape[1] == 64
    numpy.testing.assert_allclose(new[:, :16], old, atol=1e-6)


def test_a_run_of_edition_2_goes_on_with_its_own_scale_and_cut(tmp_path, first, monkeypatch):
    (recipe := tmp_path / "recipe.yaml").write_text("earlier_stages:\n  - {max_signal_length: 10, max_steps: 1}\n")
    data, flags = (tmp_path / "model", 1e7 + SIGNALS, CLASSES), {"recipe": recipe, "model_name_or_path": first}
    with monkeypatch.context() as patch:
        patch.setattr("hf_longconv.training.loop.edition_of", lambda _: 2)
        _, before = run(*data, **flags)
    _, after = run(*data, **flags, max_steps=2)
    assert (after["max_length"], after["mean"]) == (10, before["mean"])
    assert abs(after["mean"][0]) < 1
