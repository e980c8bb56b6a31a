import functools

import pytest
import torch

from hf_longconv import LongConvForCausalLM, LongConvForMaskedLM, parameter_groups
from hf_longconv.models import convolution_longconv as convolution
from hf_longconv.models.convolution_longconv import ImplicitConv
from support.generation_checks import GenerationChecks, assert_cached_equals_uncached
from support.model_checks import ModelChecks
from support.models import tiny_config, tiny_model, tokens

hyena = functools.partial(tiny_model, block_type="hyena", filter_size=6, num_hidden_layers=2)


class TestCausalHyena(ModelChecks, GenerationChecks):
    auto_class = "AutoModelForCausalLM"
    lora_targets = ["in_proj", "out_proj"]

    @pytest.fixture
    def make_model(self):
        return functools.partial(hyena, smooth_width=1)

    @pytest.fixture
    def model(self, make_model):
        return make_model()


def test_attention_can_stand_among_hyena_layers():
    assert_cached_equals_uncached(hyena(attention_layers=[1]))


def test_only_a_bidirectional_model_sees_later_tokens():
    ids = tokens(1, 9)
    for model, sees in ((hyena(), False), (hyena(LongConvForMaskedLM, bidirectional=True), True)):
        first, second = (model(ids.index_fill(1, torch.tensor(8), last)).logits[0, 0] for last in (1, 2))
        assert ((first - second).abs().max() > 1e-4) == sees


@pytest.mark.parametrize("use_cache", [False, True])
def test_one_call_has_both_gates_the_skip_and_only_the_taps_that_it_needs(monkeypatch, use_cache):
    calls, operator = [], convolution.long_conv
    monkeypatch.setattr(
        convolution, "long_conv", lambda *x, **options: calls.append((x, options)) or operator(*x, **options)
    )
    hyena(num_hidden_layers=1, kernel_length=10**6)(tokens(2, 9), use_cache=use_cache)
    _, ((_, kernel, skip), options) = calls
    assert kernel.shape[1] == 9
    assert None not in (skip, options["in_gate"], options["out_gate"])


def test_decoding_computes_the_kernel_for_many_tokens_at_once(monkeypatch):
    counts, kernels = [], ImplicitConv.kernels
    monkeypatch.setattr(ImplicitConv, "kernels", lambda self, taps: counts.append(taps) or kernels(self, taps))
    hyena(num_hidden_layers=1, kernel_length=10**6).generate(tokens(1, 10), max_new_tokens=120)
    assert counts == [10, 74, 138]


def test_the_filter_trains_as_a_kernel():
    model = hyena(LongConvForMaskedLM, bidirectional=True)
    *_, kernels = parameter_groups(model, weight_decay=0.1, kernel_learning_rate=0.5)
    names = {name for name, own in model.named_parameters() if any(own is other for other in kernels["params"])}
    assert names == {name for name, _ in model.named_parameters() if "long_conv." in name and "skip" not in name}
    assert (kernels["lr"], kernels["weight_decay"]) == (0.5, 0)


def test_a_fresh_model_learns_to_copy_from_beyond_its_short_convolutions():
    model = LongConvForCausalLM(tiny_config(block_type="hyena", hidden_size=32, num_hidden_layers=1, vocab_size=4))
    optimizer = torch.optim.AdamW(parameter_groups(model, weight_decay=0), 0.01)
    for _ in range(250):
        ids = torch.randint(4, (32, 8)).repeat(1, 2)
        loss = model(ids, labels=ids.masked_fill(torch.arange(16) < 8, -100)).loss
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.1  # chance is 1.39


@pytest.mark.parametrize("fields", [{"filter_size": 8}, {"block_type": "hyena", "kernel_init": "ssm"}])
def test_a_field_that_the_block_would_ignore_is_refused(fields):
    with pytest.raises(Exception, match=f"`{list(fields)[-1]}` must be"):
        tiny_config(**fields)
