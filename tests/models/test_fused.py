"""A model whose steps the C++ core fuses computes what it does in float64, with no fast path."""

import copy

import pytest
import torch

from hf_longconv import LongConvForSequenceClassification, use_fast_paths
from support.fusion import assert_all_close, steps_behind
from support.model_checks import with_lora
from support.models import gradients, tiny_model, tokens

pytestmark = pytest.mark.usefixtures("fuses")
BODIES = {
    "h3_and_attention": {"attention_layers": [1]},
    "gated": {"block_type": "gated", "norm_type": "rms", "mlp_type": "swiglu", "pooling": "last"},
    "hyena": {"block_type": "hyena", "pooling": "max"},
    "s4": {"block_type": "s4", "bidirectional": True, "pooling": "mean_max"},
    "s4_of_values": {"block_type": "s4", "norm_type": "batch", "prenorm": False, "input_size": 3},
}
REAL = torch.arange(37) < torch.tensor([[37], [20], [3]])
MASKS = {"none": None, "right": REAL, "left": REAL.flip(1), "gaps": REAL.roll(-2, 1)}


def classifier(**fields):
    rates = dict.fromkeys(["kernel_dropout", "hidden_dropout", "embedding_dropout", "attention_dropout"], 0.0)
    return tiny_model(LongConvForSequenceClassification, num_hidden_layers=2, **rates | fields).train()


def batch(model, mask=REAL):
    source = tokens(3, 37) if model.config.input_size is None else torch.randn(3, 37, 3)
    return {model.main_input_name: source, "attention_mask": mask, "labels": torch.tensor([0, 1, 1])}


def assert_matches_float64(model, inputs):
    exact, output = copy.deepcopy(model).double(), model(**inputs)
    assert "_Chain" in steps_behind(output.loss)
    actual = [output.logits, gradients(model, **inputs)]
    with use_fast_paths(False):
        assert_all_close(actual, [exact(**inputs).logits, gradients(exact, **inputs)], 1e-4)


@pytest.mark.usefixtures("each_instruction_set")
@pytest.mark.parametrize("padding", MASKS)
@pytest.mark.parametrize("body", BODIES)
def test_logits_and_gradients(body, padding):
    model = classifier(**BODIES[body])
    assert_matches_float64(model, batch(model, MASKS[padding]))


def test_lora_is_not_skipped():
    model = with_lora(classifier(block_type="s4"), ["out_proj"])
    assert_matches_float64(model, batch(model))


def test_hooks_see_the_mixer_and_its_layers():
    model, seen = classifier(block_type="s4"), []
    expected = model(**(inputs := batch(model))).logits
    hooked = [model.model.layers[0].mixer, model.model.layers[1].mixer.out_proj]
    for module in hooked:
        module.register_forward_hook(lambda module, *_: seen.append(module))
    assert_all_close([model(**inputs).logits], [expected])
    assert seen == hooked


@pytest.mark.parametrize("body", ["hyena", "s4"])
def test_inference_mode_and_activation_checkpointing_change_nothing(body):
    model = classifier(**BODIES[body], hidden_dropout=0.2, kernel_dropout=0.2 * (body == "s4"))
    inputs, results = batch(model), []
    for _ in range(2):
        torch.manual_seed(1)
        results.append(gradients(model, **inputs))
        model.gradient_checkpointing_enable()
    assert torch.equal(*results)
    expected = model.eval()(**inputs).logits
    with torch.inference_mode():
        assert_all_close([model(**inputs).logits], [expected])


@pytest.mark.costly
@pytest.mark.parametrize("body", ["hyena", "s4_of_values"])
def test_compiles_to_one_graph(body):
    torch.compiler.reset()
    model = classifier(**BODIES[body])
    compiled, inputs = torch.compile(model, fullgraph=True, backend="aot_eager"), batch(model)
    assert_all_close([gradients(compiled, **inputs)], [gradients(model, **inputs)], 1e-4)
