import json

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from hf_longconv.models.layers_longconv import MaskedBatchNorm
from hf_longconv.models.mixers_longconv import S4, SequenceDropout
from support.models import assert_close, randomized, reference_file, tiny_config


@pytest.mark.parametrize("case", ["causal", "bidirectional", "smooth"])
@pytest.mark.parametrize("butterfly_block_size", [None, 16])
def test_matches_the_authors_block(case, butterfly_block_size):
    settings = json.loads(reference_file(f"s4_block_{case}.json").read_text())
    theirs, expected = (
        load_file(reference_file(f"s4_block_{case}.{part}.safetensors")) for part in ("weights", "expected")
    )
    count = settings.pop("channels")
    sizes = {"hidden_size": 32, "kernels_per_feature": count, "kernel_length": 64}
    mixer = S4(tiny_config(block_type="s4", butterfly_block_size=butterfly_block_size, **sizes, **settings))
    with torch.no_grad():
        mixer.out_proj.load_state_dict({part: theirs[f"output_linear.0.{part}"] for part in ("weight", "bias")})
        for index, conv in enumerate(mixer.convs):
            conv.skip.copy_(theirs["D"][index])
            for kernel, taps in zip(conv.kernels(), theirs["kernel.kernel"][index::count], strict=True):
                kernel.copy_(taps)
    assert_close(mixer.eval()(expected["input"]), expected["output"])


def test_batch_norm_equals_torchs_on_the_real_tokens_alone():
    ours, plain = randomized(MaskedBatchNorm(5)).train(), nn.BatchNorm1d(5)
    plain.load_state_dict(ours.state_dict())
    x, real = (3 + torch.randn(3, 7, 5)).requires_grad_(), torch.rand(3, 7) > 0.4
    actual, expected, direction = ours(x, real)[real], plain(x[real]), torch.randn(int(real.sum()), 5)
    assert_close(actual, expected)
    assert_close(
        torch.autograd.grad(actual, [x, *ours.parameters()], direction),
        torch.autograd.grad(expected, [x, *plain.parameters()], direction),
    )
    assert_close((ours.running_mean, ours.running_var), (plain.running_mean, plain.running_var))
    assert_close(ours.eval()(x, real)[real], plain.eval()(x[real]))


def test_batch_norm_learns_nothing_from_a_batch_of_padding():
    norm = MaskedBatchNorm(2)
    assert norm(torch.randn(1, 3, 2), torch.zeros(1, 3, dtype=torch.bool)).isfinite().all()
    assert norm.running_var.tolist() == [1, 1]


@pytest.mark.parametrize("tied", [False, True])
def test_tied_dropout_drops_a_feature_along_the_whole_row(tied):
    dropout, x = SequenceDropout(0.5, tied), torch.ones(4, 20, 100)
    y = dropout(x)
    assert y.unique().tolist() == [0, 2]
    assert bool((y == y[:, :1]).all()) == tied
    assert not torch.equal(y[0], y[1])
    assert torch.equal(dropout.eval()(x), x)
