import json
import warnings

import pytest
import torch
from huggingface_hub.errors import StrictDataclassError
from transformers import AutoConfig, AutoModel

from hf_longconv import LongConvConfig, LongConvForCausalLM, LongConvModel
from support.models import tiny_config


def test_defaults_are_the_papers_language_model():
    config = LongConvConfig()
    assert (config.hidden_size, config.intermediate_size, config.num_hidden_layers) == (768, 3072, 12)
    assert (config.attention_layers, config.num_attention_heads) == ([1, 8], 12)
    assert (config.kernel_init, config.squash, config.kernel_dropout, config.smooth_width) == ("geometric", 0.001, 0, 0)
    with torch.device("meta"):
        model = LongConvForCausalLM(config)
    gpt2_without_positions, convolutions = 124_439_808 - 1024 * 768, 10 * 2 * 768 * (1024 + 1)
    assert model.num_parameters() == gpt2_without_positions + convolutions


@pytest.mark.parametrize(("hidden_size", "layers"), [(1, 1), (32, 2), (100, 4), (200, 9)])
def test_a_config_that_only_shrinks_the_sizes_works(hidden_size, layers):
    config = LongConvConfig(vocab_size=10, hidden_size=hidden_size, num_hidden_layers=layers, kernel_length=8)
    assert LongConvForCausalLM(config)(torch.tensor([[1, 2, 3]])).logits.shape == (1, 3, 10)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("vocab_size", 0),
        ("hidden_size", -8),
        ("hidden_size", "16"),
        ("intermediate_size", 0),
        ("num_hidden_layers", 0),
        ("num_attention_heads", 0),
        ("num_attention_heads", 3),
        ("attention_layers", [3]),
        ("attention_layers", [-1]),
        ("attention_layers", [1, 1]),
        ("attention_layers", 1),
        ("block_type", "mamba"),
        ("norm_type", "batch"),
        ("prenorm", False),
        ("kernels_per_feature", 2),
        ("input_size", 0),
        ("pooling", "median"),
        ("butterfly_block_size", 1),
        ("kernel_length", None),
        ("kernel_length", 0),
        ("kernel_length", 16.5),
        ("kernel_init", "zeros"),
        ("kernel_dropout", 1),
        ("hidden_dropout", -0.1),
        ("smooth_width", -1),
        ("smooth_domain", "space"),
        ("squash", -0.001),
        ("squash", float("nan")),
        ("layer_norm_eps", 0),
        ("conv_backend", "cuda"),
        ("format_version", 99),
    ],
)
def test_bad_config_names_the_field(field, value):
    with pytest.raises(StrictDataclassError, match=f"['`]{field}['`]"):
        tiny_config(**{field: value})


def test_overrides_at_loading_are_checked_too(tmp_path):
    LongConvModel(tiny_config()).save_pretrained(tmp_path)
    with pytest.raises(StrictDataclassError, match="`squash`"):
        AutoModel.from_pretrained(tmp_path, squash=-1.0)


def test_misspelt_field_warns_and_other_extras_do_not():
    with pytest.warns(UserWarning, match="Did you mean `kernel_length`") as caught:
        tiny_config(kernel_lenght=4)
    assert caught[0].filename.endswith("support/models.py")
    with warnings.catch_warnings(action="error"):
        tiny_config(num_labels=3, finetuning_task="imdb", sep_token_id=3, mask_token_id=4, unk_token_id=5)


def test_saved_config_keeps_every_field_but_the_backend(tmp_path):
    config = tiny_config(squash=0, smooth_width=2, attention_layers=[], kernel_init="ssm", conv_backend="direct")
    config.save_pretrained(tmp_path)
    assert "conv_backend" not in json.loads((tmp_path / "config.json").read_text())
    with warnings.catch_warnings(action="error"):
        loaded = AutoConfig.from_pretrained(tmp_path)
    assert loaded.conv_backend == "auto"
    assert loaded.to_diff_dict() == config.to_diff_dict()
