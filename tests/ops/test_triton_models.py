"""The calls that models send to the Triton kernels."""

import collections

import pytest
import torch

from hf_longconv.layers.projections import chunk
from support.models import gradients, tiny_model, tokens
from support.numerics import relative_error
from support.triton import needs_triton

pytestmark = needs_triton
BLOCKS = ["gated", "h3", "hyena"]


@pytest.fixture
def launched(monkeypatch):
    """How often each kernel has been launched."""
    from flashbutterfly.triton import guard

    counts, launch = collections.Counter(), guard.launch_now
    # It returns no binary, so that no call is replayed past it.
    monkeypatch.setattr(guard, "launch_now", lambda *call: counts.update([(call[0].__name__, launch(*call))[0]]))
    return counts


def small_model(block_type, **fields):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    return tiny_model(block_type=block_type, conv_backend="triton", **sizes, **fields)


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("block_type", BLOCKS)
@pytest.mark.parametrize(("length", "is_padded"), [(32, False), (32, True), (19, False)])
def test_whole_runs_need_no_copy_and_all_agree_with_torch(launched, block_type, length, is_padded):
    model, ids = small_model(block_type), tokens(2, length)
    mask = {"attention_mask": (torch.arange(length) < torch.tensor([[length], [9]])).long()} if is_padded else {}
    actual = gradients(model, input_ids=ids, labels=ids, use_cache=False, **mask)
    assert launched["differentiate"]
    assert bool(launched["restage"]) == bool(length % 16)
    model.config.conv_backend = "torch"
    assert relative_error(actual, gradients(model, input_ids=ids, labels=ids, use_cache=False, **mask)) < 1e-5


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("block_type", BLOCKS)
@pytest.mark.parametrize("batch", [1, 2])
def test_torch_makes_no_copy_of_a_signal_either(block_type, batch):
    mixer, x = small_model(block_type).model.layers[0].mixer, torch.randn(batch, 48, 8, requires_grad=True)
    with torch.profiler.profile(record_shapes=True) as profile:
        mixer(x).backward(x)
    shapes = [event.input_shapes[0] for event in profile.events() if event.name == "aten::clone"]
    assert not [shape for shape in shapes if torch.Size(shape).numel() >= x.numel()]


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("compiles", [False, pytest.param(True, marks=pytest.mark.costly)])
def test_autocast_and_compiling_keep_the_layout(launched, compiles):
    torch.compiler.reset()
    model, ids = small_model("gated"), tokens(2, 16)
    with torch.autocast(ids.device.type, torch.bfloat16):
        run = torch.compile(model, fullgraph=True, backend="aot_eager") if compiles else model
        actual = gradients(run, input_ids=ids, labels=ids, use_cache=False)
    assert launched["differentiate"]
    assert not launched["restage"]
    model.config.conv_backend = "torch"
    assert relative_error(actual, gradients(model, input_ids=ids, labels=ids)) < 5e-2


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("batch", [1, 2])
def test_the_gradients_of_chunks_are_joined_along_time(batch):
    x, joined = torch.randn(6, batch, 16, requires_grad=True).permute(1, 2, 0), []
    x.register_hook(joined.append)
    sum(part.square().sum() for part in chunk(x, 3, 2)).backward()
    assert joined[0].permute(2, 0, 1).is_contiguous()


@pytest.mark.usefixtures("triton_conv")
def test_a_hooked_projection_is_called_as_usual():
    model, shapes = small_model("gated"), []
    mixer = model.model.layers[0].mixer
    for linear in (mixer.out_proj, mixer.in_proj):
        linear.register_forward_hook(lambda _, __, output: shapes.append(output.shape))
        model(tokens(2, 16))
    assert shapes == [(2, 16, 8), (2, 16, 24), (2, 16, 8)]


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("block_type", BLOCKS)
@pytest.mark.parametrize("padding", [0, 3])
@torch.no_grad()
def test_decoding_launches_nothing_after_the_prompt(launched, block_type, padding):
    model, ids = small_model(block_type, kernel_length=128), tokens(2, 130)
    mask = (torch.arange(130) >= torch.tensor([[0], [padding]])).long()
    output = model(ids[:, :16], attention_mask=mask[:, :16])
    assert launched["convolve"]
    launched.clear()
    for end in range(17, 131):
        output = model(ids[:, end - 1 : end], attention_mask=mask[:, :end], cache=output.cache)
    assert not launched
    model.config.conv_backend = "torch"
    assert relative_error(output.logits[:, -1], model(ids, attention_mask=mask).logits[:, -1]) < 1e-4
