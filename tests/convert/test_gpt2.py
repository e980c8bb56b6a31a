import pytest
import torch
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    GPT2ForSequenceClassification,
    GPT2ForTokenClassification,
    GPT2LMHeadModel,
    GPT2Model,
)

from hf_longconv import ButterflyGPT2LMHeadModel
from hf_longconv.cli import main
from hf_longconv.convert import from_gpt2
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from support.gpt2 import dense_matrix, tiny_gpt2
from support.models import assert_close, randomized, tiny_model, tokens
from support.numerics import relative_error

FULL_RANK = {"butterfly_block_size": 8, "butterfly_rank": 8}
BLOCKS = {"butterfly_block_size": 8, "butterfly_rank": 3}


@pytest.mark.parametrize("tie", [True, False])
def test_a_model_whose_matrices_are_butterfly_already_is_recovered(tmp_path, tie):
    dense, ids = tiny_gpt2(GPT2LMHeadModel, tie_word_embeddings=tie, n_inner=24), tokens(2, 12)
    for block in dense.transformer.h:
        for layer in (block.mlp.c_fc, block.mlp.c_proj):
            layer.weight.data = (
                dense_matrix(randomized(ButterflyLinear(*layer.weight.shape, 8, 3))).T.contiguous().detach()
            )
    dense.save_pretrained(tmp_path)
    model = from_gpt2(tmp_path, **BLOCKS)
    assert (model.lm_head.weight is model.transformer.wte.weight) == tie
    assert_close(model(ids).logits, dense(ids).logits)


def test_projection_is_the_nearest_butterfly_matrix():
    layer, weight = ButterflyLinear(8, 12, 4, 2), torch.randn(12, 8)
    layer.project(weight)
    squares = [square for row in weight.split(4) for square in row.split(4, 1)]
    least = sum(torch.linalg.svdvals(square)[2:].square().sum() for square in squares)  # Eckart and Young
    assert_close((dense_matrix(layer) - weight).square().sum(), least)


def test_repair_comes_closer_on_other_text_and_changes_only_the_mlps():
    dense, ids = tiny_gpt2(GPT2LMHeadModel, resid_pdrop=0.5).train(), tokens(4, 30)
    projected = from_gpt2(dense, **BLOCKS)
    repaired = from_gpt2(dense, **BLOCKS, repair_ids=tokens(30, 30), repair_steps=60)
    assert dense.training
    before, after = (relative_error(model(ids).logits, dense.eval()(ids).logits) for model in (projected, repaired))
    assert after < 0.8 * before
    assert all(
        torch.equal(repaired.state_dict()[name], tensor)
        for name, tensor in dense.state_dict().items()
        if "mlp" not in name
    )


def test_other_models_and_bad_tokens_are_refused(tmp_path):
    tiny_model().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="'longconv'"):
        from_gpt2(tmp_path)
    for ids in (tokens(9), tokens(1, 200), tokens(1, 9) + 50):
        with pytest.raises(ValueError, match="`repair_ids`"):
            from_gpt2(tiny_gpt2(GPT2LMHeadModel), repair_ids=ids)


def test_command_converts_a_hub_model_with_the_users_text(tmp_path, repo_id, capsys):
    tiny_gpt2(GPT2LMHeadModel, vocab_size=257).push_to_hub(repo_id)
    byte_tokenizer().push_to_hub(repo_id)
    (tmp_path / "text").write_text("Long convolutions. " * 20, encoding="utf-16")
    command = ["convert", repo_id, "--output_dir", str(tmp_path / "out"), "--butterfly_block_size=8"]
    for flag in ("--squash=0.1", "--repair_steps=2"):
        assert main([*command, flag]) == 1
        assert flag.partition("=")[0] in capsys.readouterr().err
    assert main([*command, "--text", str(tmp_path / "text"), "--repair_steps=2"]) == 0
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert type(model) is ButterflyGPT2LMHeadModel
    assert not torch.equal(
        model.transformer.h[0].mlp.up.first, from_gpt2(repo_id, butterfly_block_size=8).transformer.h[0].mlp.up.first
    )
    assert AutoTokenizer.from_pretrained(tmp_path / "out")("A")["input_ids"] == [65]


@pytest.mark.parametrize("kind", [GPT2Model, GPT2ForSequenceClassification, GPT2LMHeadModel])
def test_heads_and_learned_activations_are_copied(tmp_path, kind):
    dense, ids = tiny_gpt2(kind, activation_function="prelu"), tokens(2, 12)
    if kind is GPT2LMHeadModel:  # untied, though the config says otherwise
        dense.lm_head.weight = torch.nn.Parameter(torch.randn_like(dense.lm_head.weight))
    dense.save_pretrained(tmp_path)
    for source in [dense] if kind is GPT2Model else [dense, tmp_path]:
        assert_close(from_gpt2(source, **FULL_RANK)(ids)[0], dense(ids)[0])


def test_repair_takes_lists_in_inference_mode_and_its_steps_need_tokens():
    dense, ids = tiny_gpt2(GPT2LMHeadModel), tokens(3, 12)
    with torch.inference_mode():
        model = from_gpt2(dense, repair_ids=ids.tolist(), repair_steps=2)
    assert model(ids).logits.requires_grad
    with pytest.raises(ValueError, match="needs `repair_ids`"):
        from_gpt2(dense, repair_steps=2)
    with pytest.raises(ValueError, match=r"`n_inner` \(37\) share no"):
        from_gpt2(tiny_gpt2(GPT2LMHeadModel, n_inner=37))


def test_command_names_what_is_wrong_with_a_checkpoint(tmp_path, capsys):
    def error(checkpoint, *flags):
        assert main(["convert", str(tmp_path / checkpoint), "--output_dir", str(tmp_path / "out"), *flags]) == 1
        return capsys.readouterr().err

    tiny_gpt2(GPT2ForTokenClassification).save_pretrained(tmp_path / "tagger")
    tiny_gpt2(GPT2LMHeadModel).save_pretrained(tmp_path / "model")
    byte_tokenizer().save_pretrained(tmp_path / "bytes")
    assert "`classifier.bias` of" in error("tagger")
    assert "config.json" in error("absent")
    assert "config.json" in error("bytes")
    assert "pass its folder" in error("model/model.safetensors")
    assert "257 tokens" in error("model", f"--tokenizer_name={tmp_path / 'bytes'}")
    assert "holds no tokenizer" in error("model", f"--tokenizer_name={tmp_path / 'model'}")
    (tmp_path / "model" / "model.safetensors").write_bytes(b"cut")
    assert "truncated" in error("model")


def test_command_makes_up_no_tokenizer_for_a_hub_model_without_one(tmp_path, repo_id):
    tiny_gpt2(GPT2LMHeadModel).push_to_hub(repo_id)
    assert main(["convert", repo_id, "--output_dir", str(tmp_path / "out")]) == 0
    assert not list(tmp_path.glob("out/tokenizer*"))
