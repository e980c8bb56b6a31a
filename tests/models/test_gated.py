import functools

import pytest
import torch

import hf_longconv
from hf_longconv import LongConvForCausalLM, LongConvModel
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK
from support.generation_checks import GenerationChecks
from support.model_checks import ModelChecks
from support.models import assert_close, tiny_config, tiny_model, tokens


class TestGated(ModelChecks, GenerationChecks):
    auto_class = "AutoModelForCausalLM"
    lora_targets = ["in_proj", "out_proj"]

    @pytest.fixture
    def make_model(self):
        return functools.partial(tiny_model, **LANGUAGE_BLOCK, attention_layers=[])

    @pytest.fixture
    def model(self, make_model):
        return make_model()


def test_a_block_is_lfm2s_with_the_same_weights():
    from transformers import Lfm2Config, Lfm2Model

    ours = tiny_model(LongConvModel, **LANGUAGE_BLOCK, kernel_length=3, squash=0, num_hidden_layers=1)
    sizes = {name: getattr(ours.config, name) for name in ("vocab_size", "hidden_size", "intermediate_size")}
    theirs = Lfm2Model(
        Lfm2Config(
            **sizes,
            num_hidden_layers=1,
            num_attention_heads=2,
            num_key_value_heads=2,
            full_attn_idxs=[],
            block_auto_adjust_ff_dim=False,
        )
    )
    (block,), (query, gate, value) = ours.layers, ours.layers[0].mixer.in_proj.weight.chunk(3)
    for name, parameter in ours.named_parameters():
        if name.endswith(("bias", "skip")):
            torch.nn.init.zeros_(parameter)
    layer = {
        "conv.in_proj": torch.cat([gate, query, value]),
        "conv.conv": block.mixer.conv.kernel.flip(1)[:, None],
        "conv.out_proj": block.mixer.out_proj.weight,
        "operator_norm": block.mixer_norm.weight,
        "ffn_norm": block.mlp_norm.weight,
        "feed_forward.w1": block.mlp.gate_proj.weight,
        "feed_forward.w3": block.mlp.up_proj.weight,
        "feed_forward.w2": block.mlp.down_proj.weight,
    }
    outer = {"embed_tokens.weight": ours.embed_tokens.weight, "embedding_norm.weight": ours.norm.weight}
    theirs.load_state_dict(outer | {f"layers.0.{name}.weight": weight for name, weight in layer.items()})
    ids = tokens(2, 9)
    assert_close(ours(ids)[0], theirs(ids, use_cache=False)[0])


def test_a_local_kernel_starts_near_with_no_skip():
    conv = LongConvForCausalLM(tiny_config(**LANGUAGE_BLOCK, hidden_size=512)).model.layers[0].mixer.conv
    torch.testing.assert_close(conv.kernel.std(0), 0.4 * torch.exp(-torch.arange(16) / 2) + 0.002, rtol=0.15, atol=0)
    assert not conv.skip.any()
    config = hf_longconv.LongConvImageConfig(kernel_init="local", kernel_height=3, kernel_width=5, hidden_size=256)
    deviations = hf_longconv.LongConvForImageClassification(config).model.layers[0].mixer.convs[0].kernel.std(0)
    assert divmod(int(deviations.argmax()), 9) == (2, 4)


def test_with_no_final_norm_a_fresh_s4_model_is_its_embeddings():
    model, ids = LongConvModel(tiny_config(block_type="s4", final_norm=False)), tokens(2, 7)
    assert torch.equal(model(ids)[0], model.embed_tokens(ids))


@pytest.mark.parametrize("name", ["LongConvForecastConfig", "LongConvImageConfig", "LongConvFMRIConfig"])
def test_an_unused_field_is_accepted_and_shown_only_if_it_is_chosen(name):
    kind = getattr(hf_longconv, name)
    assert "vocab_size" not in repr(kind(vocab_size=50257))
    assert kind.from_dict(kind(vocab_size=7).to_dict()).vocab_size == 7
