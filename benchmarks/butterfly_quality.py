"""Trains a small GPT-2 on bytes with Butterfly MLPs, with dense ones, and with dense ones of as few parameters."""

import functools
from typing import Any

from transformers import GPT2Config

from hf_longconv import ButterflyGPT2Config
from language_quality import Contest, gpt2_model

SIZES: dict[str, Any] = {
    "n_layer": 3,
    "n_positions": 64,
    "initializer_range": 0.05,
    "activation_function": "gelu_pytorch_tanh",
}


def dense(config_class: Any = GPT2Config, **fields: Any) -> Any:
    """GPT-2, with MLPs whose matrices start twice as large as the others. All three models gain by that."""
    model = gpt2_model(config_class, **SIZES, **fields)
    for name, parameter in model.named_parameters():
        if ".mlp." in name:
            parameter.data *= 2**0.5 if name.endswith(("first", "second")) else 2
    return model


butterfly = functools.partial(dense, ButterflyGPT2Config)
MODELS: dict[str, Any] = {
    "dense": dense,
    "narrow": functools.partial(dense, n_inner=264),
    "butterfly": functools.partial(butterfly, butterfly_block_size=16, butterfly_rank=4),
}
RATES = {"narrow": {"learning_rate": 6e-3}, "butterfly": {"butterfly_learning_rate": 9e-3}}

if __name__ == "__main__":
    Contest(MODELS, length=64, steps=1200, rates=RATES).main(__doc__)
