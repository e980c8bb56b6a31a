import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModel, AutoModelForCausalLM

from support.models import VOCABULARY, tiny_model, tokens


def is_tied(model):
    return model.lm_head.weight is model.get_input_embeddings().weight


@pytest.mark.parametrize("tie", [True, False])
def test_ties_survive_a_reload_and_the_body_loads_alone(tmp_path, tie):
    model, ids = tiny_model(tie_word_embeddings=tie), tokens(2, 30)
    model.save_pretrained(tmp_path)
    assert is_tied(AutoModelForCausalLM.from_pretrained(tmp_path)) == tie
    assert torch.equal(AutoModel.from_pretrained(tmp_path)(ids)[0], model.model(ids)[0])


def test_a_setting_changed_on_a_live_model_applies_before_and_after_a_reload(tmp_path):
    model, ids = tiny_model(), tokens(1, 20)
    before = model(ids).logits
    model.config.squash = 0.2
    model.save_pretrained(tmp_path)
    assert not torch.allclose(model(ids).logits, before, atol=1e-2)
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path)(ids).logits, model(ids).logits)


def test_checkpoint_depends_on_neither_backend_nor_input(tmp_path):
    model = tiny_model()
    model.save_pretrained(tmp_path / "before")
    model.config.conv_backend = "torch"
    model(tokens(1, 100))
    model.save_pretrained(tmp_path / "after")
    for path in (tmp_path / "before").iterdir():
        assert path.read_bytes() == (tmp_path / "after" / path.name).read_bytes()
    stored = load_file(tmp_path / "after" / "model.safetensors")
    assert stored.keys() == dict(model.named_parameters()).keys()


@pytest.mark.parametrize("missing", ["kernel", "skip"])
def test_a_missing_weight_is_initialised_and_its_neighbours_are_kept(tmp_path, missing):
    tiny_model(hidden_size=64, kernel_init="random").save_pretrained(tmp_path)
    weights = load_file(tmp_path / "model.safetensors")
    name = f"model.layers.0.mixer.key_conv.{missing}"
    del weights[name]
    save_file(weights, tmp_path / "model.safetensors", {"format": "pt"})
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path).state_dict()
    assert loaded[name].std().item() == pytest.approx({"kernel": 0.002, "skip": 1}[missing], rel=0.3)
    assert all(torch.equal(loaded[key], weights[key]) for key in weights)


def test_resized_embeddings_stay_tied_through_a_reload(tmp_path):
    model, ids = tiny_model(), tokens(1, 8)
    before = model(ids).logits
    model.resize_token_embeddings(VOCABULARY + 7)
    model.save_pretrained(tmp_path)
    for resized in (model, AutoModelForCausalLM.from_pretrained(tmp_path)):
        assert is_tied(resized)
        torch.testing.assert_close(resized(ids).logits[..., :VOCABULARY], before)
        assert resized(ids + 7, labels=ids + 7).loss.isfinite()
