import torch

from hf_longconv import ButterflyGPT2LMHeadModel
from support.models import VOCABULARY

SIZES = {"vocab_size": VOCABULARY, "n_embd": 16, "n_layer": 3, "n_head": 2, "n_positions": 128}
QUIET = {
    "resid_pdrop": 0,
    "embd_pdrop": 0,
    "attn_pdrop": 0,
    "bos_token_id": None,
    "eos_token_id": None,
    "pad_token_id": 0,
}


def tiny_gpt2(model_class=ButterflyGPT2LMHeadModel, **overrides):
    model = model_class(model_class.config_class(**SIZES | QUIET | overrides))
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            parameter.normal_(1.0 if "ln_" in name and "weight" in name else 0.0, 0.25)
    return model.eval()


def dense_matrix(layer):
    """What the factors stand for: block-diagonal, a permutation, block-diagonal."""
    inputs, outputs, rank, _ = layer.first.shape
    order = torch.arange(inputs * outputs * rank).view(inputs, outputs, rank).transpose(0, 1).flatten()
    return torch.block_diag(*layer.second.flatten(2)) @ torch.block_diag(*layer.first.flatten(1, 2))[order]
