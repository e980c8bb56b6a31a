from pathlib import Path

import pytest
import torch

from hf_longconv import LongConvConfig, LongConvForCausalLM

VOCABULARY = 50
KERNEL_LENGTH = 16


def tiny_config(**overrides):
    sizes = {"vocab_size": VOCABULARY, "hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    return LongConvConfig(**sizes | {"kernel_length": KERNEL_LENGTH, "pad_token_id": 0} | overrides)


def randomized(model):
    """Fresh weights hide faults: their biases are zero and their kernels tiny."""
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter.normal_(1.0 if "norm.weight" in name else 0.0, 0.25)
    return model.eval()


def tiny_model(model_class=LongConvForCausalLM, **overrides):
    return randomized(model_class(tiny_config(**overrides)))


def tokens(*shape):
    return torch.randint(1, VOCABULARY, shape)


def gradients(model, **inputs):
    model.zero_grad()
    model(**inputs).loss.backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters() if parameter.requires_grad])


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


def reference_file(name):
    """Weights and outputs of the authors' implementation, which are not ours to distribute."""
    path = Path(__file__).parents[3] / "shared" / "reference" / name
    if not path.exists():
        pytest.skip(f"needs {name}, made with the authors' implementation")
    return path
