"""Without gradients, a long input goes through the position-wise layers a piece at a time."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from hf_longconv import LongConvModel
from hf_longconv.fast.chain import tanh_gelu
from hf_longconv.models.mixers_longconv import H3
from support.model_checks import with_lora
from support.models import KERNEL_LENGTH, tiny_model, tokens


@pytest.mark.parametrize("length", [6, 11, 3 * KERNEL_LENGTH])
@pytest.mark.parametrize("kind", ["plain", "padded", "bidirectional"])
@pytest.mark.parametrize("block_type", ["hyena", "h3", "gated"])
@torch.no_grad()
def test_pieces_give_what_the_whole_gives_and_leave_the_same_cache(monkeypatch, length, kind, block_type):
    model = tiny_model(
        LongConvModel, block_type=block_type, bidirectional=kind == "bidirectional", hidden_size=24
    ).eval()
    ids = tokens(2, length + 7)
    mask = torch.rand(ids.shape) > 0.2 * (kind == "padded")
    expected = model(ids[:, :length], mask[:, :length])[0], model(ids, mask)[0][:, length:]
    monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", 5)
    monkeypatch.setattr("hf_longconv.fast.pieces._MOST_TAPS_AT_ONCE", 1)
    monkeypatch.setattr("hf_longconv.fast.overlay.tanh_gelu", mlp := mock.Mock(wraps=tanh_gelu))
    output = model(ids[:, :length], mask[:, :length])
    assert max(call.args[0].shape[1] for call in mlp.call_args_list) == 5
    assert_close(output[0], expected[0], atol=1e-5, rtol=1e-4)
    if kind != "bidirectional":
        assert_close(model(ids[:, length:], mask, cache=output.cache)[0], expected[1], atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
@torch.no_grad()
def test_a_hook_and_a_users_own_mixer_get_the_whole_length(monkeypatch, register):
    monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", 5)
    model, lengths = tiny_model(LongConvModel, attention_layers=[]).eval(), []

    class Own(H3):
        def forward(self, hidden_states, *others):
            lengths.append(hidden_states.shape[1])
            return super().forward(hidden_states, *others)

    getattr(model.layers[0].mlp, register)(lambda _, inputs, *output: lengths.append(inputs[0].shape[1]))
    model.layers[1].mixer.__class__ = Own
    model(tokens(2, 12))
    assert lengths == [12, 12]


class Shifted(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x, *others):
        return self.inner(x.roll(1, 1), *others)


@pytest.mark.parametrize("patches", [False, True])
@pytest.mark.parametrize(
    "name",
    ["mlp", "mlp.up_proj", "mlp_norm", "mixer_norm", "dropout", "mixer.in_proj", "mixer.short_conv", "mixer.out_proj"],
)
def test_a_users_module_or_forward_is_never_cut_up(monkeypatch, name, patches):
    monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", 5)
    model, ids = tiny_model(LongConvModel, block_type="hyena"), tokens(2, 12)
    module = model.layers[0].get_submodule(name)
    if patches:
        module.forward = Shifted(module.forward).forward
    else:
        model.layers[0].set_submodule(name, Shifted(module).eval())
    expected = model(ids)[0]
    with torch.no_grad():
        assert_close(model(ids)[0], expected, atol=1e-5, rtol=1e-4)


def test_lora_still_runs_in_pieces(monkeypatch):
    monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", 5)
    model, ids = with_lora(tiny_model(LongConvModel, block_type="gated"), ["in_proj", "up_proj"]).eval(), tokens(2, 12)
    expected = model(ids)[0]
    monkeypatch.setattr("hf_longconv.fast.overlay.tanh_gelu", spy := mock.Mock(wraps=tanh_gelu))
    with torch.no_grad():
        assert_close(model(ids)[0], expected, atol=1e-5, rtol=1e-4)
    assert max(call.args[0].shape[1] for call in spy.call_args_list) == 5
