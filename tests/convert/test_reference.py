import argparse
import collections
import json
import pathlib

import numpy
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_longconv.cli import main
from hf_longconv.convert import from_reference
from hf_longconv.data.byte_level import byte_tokenizer
from support.checkpoints import TAPS, WIDTH, authors_weights
from support.models import assert_close, reference_file

EMBEDDINGS = "backbone.embeddings.word_embeddings.weight"


@pytest.fixture
def convert(tmp_path):
    def convert(content, **options):
        torch.save(content, tmp_path / "model.pt")
        return from_reference(tmp_path / "model.pt", **{"num_attention_heads": 2} | options)

    return convert


def assert_same_weights(actual, expected):
    torch.testing.assert_close(actual.state_dict(), expected.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("case", ["h3_long_conv", "h3_ssm"])
@pytest.mark.parametrize("backend", ["auto", "torch", "direct"])
def test_reproduces_the_authors_logits(tmp_path, case, backend):
    settings = json.loads(reference_file(f"{case}.json").read_text())
    from_reference(reference_file(f"{case}.weights.safetensors"), **settings).save_pretrained(tmp_path)
    model = AutoModelForCausalLM.from_pretrained(tmp_path, conv_backend=backend)
    expected = load_file(reference_file(f"{case}.expected.safetensors"))
    assert_close(model(expected["input_ids"]).logits, expected["logits"])


def test_shapes_tell_the_config(convert):
    weights = authors_weights()
    model = convert(weights)
    config = model.config
    assert (config.vocab_size, config.hidden_size, config.intermediate_size) == (264, WIDTH, 20)
    assert (config.num_hidden_layers, config.attention_layers, config.kernel_length) == (2, [1], TAPS)
    assert model.lm_head.weight is model.model.embed_tokens.weight
    head = torch.randn(264, WIDTH)
    assert torch.equal(convert(weights | {"lm_head.weight": head}).lm_head.weight, head)


@pytest.mark.parametrize("taps", [3, 50])
def test_state_space_kernels_are_the_recurrences_impulse_responses(convert, taps):
    weights = authors_weights(state_space=True)
    mixer = convert(weights, kernel_length=taps).model.layers[0].mixer
    own = {name.removeprefix("backbone.layers.0.mixer."): tensor.double() for name, tensor in weights.items()}
    step = own["kernel.kernel.log_dt"].exp()[:, None]
    a = step * (-own["kernel.kernel.inv_A_real"].exp() + 1j * own["kernel.kernel.A_imag"])
    state = torch.view_as_complex(own["kernel.kernel.B"]) * step / (1 - a / 2)
    register = own["ssm_k_kernel.kernel.B"]
    for tap in range(taps):
        value = 2 * (torch.view_as_complex(own["kernel.kernel.C"][0]) * state).sum(1).real
        assert_close(mixer.value_conv.kernel[:, tap], value.float())
        assert_close(mixer.key_conv.kernel[:, tap], (own["ssm_k_kernel.kernel.C"][0] * register).sum(1).float())
        state, register = state * (1 + a / 2) / (1 - a / 2), torch.nn.functional.pad(register, (1, -1))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


class AttributeDict(dict):
    pass


def test_lightning_file_is_read_and_none_of_its_code_runs(convert, tmp_path):
    weights = authors_weights()
    lightning = {
        "state_dict": {f"model.{name}": tensor for name, tensor in weights.items()} | {"metrics.count": torch.ones(1)},
        "hyper_parameters": AttributeDict(options=argparse.Namespace(lr=1), cache=collections.defaultdict(dict, a=1)),
        "callbacks": [numpy.float64(0.5), Trap(tmp_path / "ran")],
    }
    assert_same_weights(convert(lightning), convert(weights))
    assert not (tmp_path / "ran").exists()


def test_format_is_told_by_the_content(convert, tmp_path):
    weights = authors_weights()
    save_file(weights, tmp_path / "a.bin")
    torch.save(weights, tmp_path / "b.safetensors", _use_new_zipfile_serialization=False)
    for name in ("a.bin", "b.safetensors"):
        assert_same_weights(from_reference(tmp_path / name, num_attention_heads=2), convert(weights))


def test_old_key_names(convert):
    weights = authors_weights()
    earlier = {"layers.0.norm1": "norm", "layers.0.norm2": "layers.0.norm1", "layers.1.norm1": "layers.0.norm2"}
    earlier |= {"layers.1.norm2": "layers.1.norm1", "ln_f": "layers.1.norm2"}
    old = {"embedding.weight": weights[EMBEDDINGS]}
    for name in weights.keys() - {EMBEDDINGS}:
        module, _, part = name.removeprefix("backbone.").rpartition(".")
        old[f"s4seq.encoder.{earlier.get(module, module)}.{part}"] = weights[name]
    assert_same_weights(convert(old), convert(weights))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"backbone.layers.1.mixer.rotary_emb.inv_freq": torch.ones(2)}, {}, "rotary.*inv_freq"),
        ({"backbone.embeddings.position_embeddings.weight": torch.ones(2)}, {}, "unknown.*position_embeddings"),
        ({"backbone.layers.1.mlp.fc2.bias": None}, {}, "lacks `backbone.layers.1.mlp.fc2.bias`"),
        ({"backbone.layers.0.mixer.kernel.kernel": torch.ones(2, WIDTH, TAPS)}, {}, r"mixer.kernel.kernel` has shape"),
        ({"embedding.weight": torch.ones(2)}, {}, "twice"),
        ({"epoch": 3}, {}, "epoch"),
        ({7: torch.ones(2)}, {}, "7 are not named"),
        ({"backbone.layers.0.mixer.k_kernel.kernel": None}, {}, "lacks `backbone.layers.0.mixer.k_kernel.kernel`"),
        ({"model.extra": torch.ones(2), "decoder.0.weight": torch.ones(2)}, {}, "unknown.*decoder.0.weight"),
        ({}, {"num_attention_heads": None}, "`num_attention_heads`"),
        ({}, {"kernel_length": TAPS + 1}, "`kernel_length`"),
    ],
)
def test_what_does_not_fit_is_named(convert, changes, options, message):
    weights = {name: value for name, value in (authors_weights() | changes).items() if value is not None}
    with pytest.raises(ValueError, match=message):
        convert(weights, **options)


@pytest.mark.parametrize(("options", "field"), [({}, "kernel_length"), ({"kernel_length": 9, "squash": 0.1}, "squash")])
def test_state_space_models_need_a_length_and_no_squash(convert, options, field):
    with pytest.raises(ValueError, match=f"`{field}`"):
        convert(authors_weights(state_space=True), **options)


@pytest.mark.parametrize("save", [save_file, torch.save])
@pytest.mark.parametrize("size", [0, 5, 2000])
def test_a_truncated_file_is_named(tmp_path, save, size):
    path = tmp_path / "cut"
    save(authors_weights(), path)
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ValueError, match="cut is not a whole"):
        from_reference(path, num_attention_heads=2)


def test_command_adds_gpt2s_tokenizer_and_never_samples_a_padding_row(tmp_path, capsys):
    byte_tokenizer().push_to_hub("openai-community/gpt2")
    save_file(authors_weights(vocabulary=50264), tmp_path / "h3")
    command = ["convert", str(tmp_path / "h3"), "--output_dir", str(tmp_path / "out"), "--num_attention_heads"]
    assert main([*command, "3"]) == 1
    assert "`num_attention_heads`" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "2", "--squash", "0.003"]) == 0
    model, tokenizer = (auto.from_pretrained(tmp_path / "out") for auto in (AutoModelForCausalLM, AutoTokenizer))
    assert (model.config.squash, model.config.eos_token_id) == (0.003, tokenizer.eos_token_id)
    assert model.generate(torch.tensor([[1]]), do_sample=True, max_new_tokens=20).max() < len(tokenizer)


def test_every_row_that_pads_gpt2s_vocabulary_is_suppressed(convert):
    assert convert(authors_weights(vocabulary=50260)).generation_config.suppress_tokens == [50257, 50258, 50259]
