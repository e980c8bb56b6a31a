import functools

import pytest
import torch
from huggingface_hub.errors import StrictDataclassError
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModel, AutoModelForSequenceClassification

from hf_longconv import ButterflyGPT2Config, ButterflyGPT2ForSequenceClassification, ButterflyGPT2LMHeadModel
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from support.generation_checks import GenerationChecks
from support.gpt2 import dense_matrix, tiny_gpt2
from support.model_checks import ModelChecks
from support.models import assert_close, gradients, randomized, tokens
from support.numerics import relative_error
from support.triton import DEVICE, needs_triton

BLOCKS = {"butterfly_block_size": 8, "butterfly_rank": 3}


class TestLanguageModel(ModelChecks, GenerationChecks):
    auto_class = "AutoModelForCausalLM"
    lora_targets = ["c_attn", "c_proj"]
    exits_early = False  # nor does GPT-2

    @pytest.fixture
    def make_model(self):
        return functools.partial(tiny_gpt2, **BLOCKS, n_layer=1)

    @pytest.fixture
    def model(self, make_model):
        return make_model()


class TestClassifier(ModelChecks):
    auto_class = "AutoModelForSequenceClassification"
    lora_targets = ["c_attn", "c_proj"]

    @pytest.fixture
    def model(self):
        return tiny_gpt2(ButterflyGPT2ForSequenceClassification, **BLOCKS, n_layer=1, use_cache=False)

    def labels(self, inputs):
        return inputs["input_ids"][:, 0] % 2


def test_the_default_is_the_papers_size():
    config = ButterflyGPT2Config()
    with torch.device("meta"):
        assert ButterflyGPT2LMHeadModel(config).num_parameters() == 85_511_424
    assert (config.butterfly_block_size, config.butterfly_rank) == (256, 40)
    assert ButterflyGPT2Config(hidden_size=1600, n_head=25).butterfly_block_size == 200


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("butterfly_block_size", 100),
        ("butterfly_block_size", 0),
        ("butterfly_rank", 257),
        ("butterfly_backend", "gpu"),
        ("format_version", 9),
    ],
)
def test_bad_config_names_the_field(field, value):
    with pytest.raises(StrictDataclassError, match=f"`{field}`"):
        ButterflyGPT2Config(**{field: value})


@pytest.mark.parametrize("tokens_shape", [(1,), (2, 40)])
def test_layer_equals_its_dense_matrix_with_its_gradients(tokens_shape):
    layer, x = randomized(ButterflyLinear(12, 20, 4, 3)), torch.randn(*tokens_shape, 12, requires_grad=True)
    actual, expected = layer(x), x @ dense_matrix(layer).T + layer.bias
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(y, [x, *layer.parameters()], expected) for y in (actual, expected)))


def test_fresh_weights_have_gpt2s_scale():
    model = ButterflyGPT2LMHeadModel(
        ButterflyGPT2Config(vocab_size=10, n_embd=256, n_layer=2, n_head=2, butterfly_block_size=64)
    )
    block, x = model.transformer.h[1], torch.randn(64, 1024)
    assert block.mlp.up(x[:, :256]).std().item() == pytest.approx(0.02 * 256**0.5, rel=0.05)
    assert block.mlp.down(x).std().item() == pytest.approx(0.01 * 1024**0.5, rel=0.05)
    assert block.attn.c_attn.weight.std().item() == pytest.approx(0.02, rel=0.05)
    assert block.attn.c_proj.weight.std().item() == pytest.approx(0.01, rel=0.05)
    for factor in (block.mlp.up.first.flatten(1, 2), block.mlp.down.second.flatten(2)):  # orthogonal blocks
        values = torch.linalg.svdvals(factor)
        assert values.max() < 1.001 * values.min()


def test_a_missing_factor_is_initialised_and_other_heads_load_the_body(tmp_path):
    model = tiny_gpt2(**BLOCKS, butterfly_backend="torch")
    model.save_pretrained(tmp_path)
    assert AutoConfig.from_pretrained(tmp_path).butterfly_backend == "auto"
    weights = load_file(tmp_path / "model.safetensors")
    del weights["transformer.h.0.mlp.up.first"]
    save_file(weights, tmp_path / "model.safetensors", {"format": "pt"})
    for body in (
        AutoModel.from_pretrained(tmp_path),
        AutoModelForSequenceClassification.from_pretrained(tmp_path).transformer,
    ):
        assert body.h[0].mlp.up.first.std().item() == pytest.approx((0.02**2 / 3) ** 0.25, rel=0.2)
        assert all(
            torch.equal(body.get_parameter(name.removeprefix("transformer.")), weights[name]) for name in weights
        )


@needs_triton
def test_the_whole_model_agrees_on_triton():
    model, ids = tiny_gpt2(**BLOCKS, n_layer=1, butterfly_backend="torch").to(DEVICE), tokens(2, 9).to(DEVICE)
    expected = gradients(model, input_ids=ids, labels=ids)
    model.config.butterfly_backend = "triton"
    assert relative_error(gradients(model, input_ids=ids, labels=ids), expected) < 1e-5
