"""The calls that models send to the Triton kernels."""

import collections
from unittest import mock

import pytest
import torch

from flashbutterfly import long_conv
from hf_longconv import (
    LongConvConfig,
    LongConvForecastConfig,
    LongConvForForecasting,
    LongConvForImageClassification,
    LongConvForSequenceClassification,
    LongConvImageConfig,
)
from hf_longconv.fast.channels_first import chunk, hand_over
from hf_longconv.models.inputs_longconv import WHOLE_ROWS, send
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from support.models import gradients, tiny_model, tokens
from support.numerics import relative_error
from support.triton import DEVICE, needs_gpu, needs_triton

pytestmark = needs_triton
GATED_BLOCKS = ["gated", "h3", "hyena"]
BLOCKS = [*GATED_BLOCKS, "s4"]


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
@pytest.mark.parametrize("block_type", GATED_BLOCKS)
@pytest.mark.parametrize("batch", [1, 2])
def test_torch_makes_no_copy_of_a_signal_either(block_type, batch):
    mixer, x = small_model(block_type).model.layers[0].mixer, torch.randn(batch, 48, 8, requires_grad=True)
    with torch.profiler.profile(record_shapes=True) as profile:
        mixer(x).backward(x)
    shapes = [event.input_shapes[0] for event in profile.events() if event.name == "aten::clone"]
    assert not [shape for shape in shapes if torch.Size(shape).numel() >= x.numel()]


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("compiles", [False, pytest.param(True, marks=pytest.mark.costly)])
@pytest.mark.parametrize("block_type", ["gated", "s4"])
def test_autocast_and_compiling_keep_the_layout(launched, block_type, compiles):
    torch.compiler.reset()
    model, ids = small_model(block_type), tokens(2, 16)
    with torch.autocast(ids.device.type, torch.bfloat16), torch.device(DEVICE):  # a default device is traced too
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


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize("family", ["classifier", "postnorm", "forecaster", "images"])
def test_s4_blocks_send_half_precision_under_autocast(launched, monkeypatch, family):
    fields = {"hidden_size": 8, "num_hidden_layers": 1, "conv_backend": "triton"}
    if family == "forecaster":
        model = LongConvForForecasting(LongConvForecastConfig(**fields, context_length=24, prediction_length=8))
        inputs = {"past_values": torch.randn(2, 24, 1), "future_values": torch.randn(2, 8, 1)}
    elif family == "images":
        model = LongConvForImageClassification(LongConvImageConfig(**fields))
        inputs = {"pixel_values": torch.randn(2, 3, 4, 4), "labels": torch.tensor([0, 1])}
    else:
        fields |= {"kernels_per_feature": 2, "bidirectional": True, "hidden_dropout": 0.1, "norm_type": "batch"}
        config = LongConvConfig(
            **fields, block_type="s4", kernel_length=32, vocab_size=64, prenorm=family != "postnorm"
        )
        model, mask = LongConvForSequenceClassification(config), torch.arange(32) < torch.tensor([[32], [9]])
        inputs = {"input_ids": tokens(2, 32) % 64, "attention_mask": mask, "labels": torch.tensor([0, 1])}
    monkeypatch.setattr("hf_longconv.models.convolution_longconv.long_conv", spy := mock.Mock(wraps=long_conv))
    with torch.autocast(DEVICE, torch.bfloat16):
        loss = model(**inputs).loss
    loss.backward()
    assert {call.args[0].dtype for call in spy.call_args_list} == {torch.bfloat16}
    assert launched["differentiate"]
    assert bool(launched["restage"]) == (family == "images")  # whose rows are padded first


@pytest.mark.parametrize(
    ("length", "taps", "pays"), [(4096, 4096, True), (8192, 8192, False), (8192, 64, True), (64, 8, False)]
)
def test_a_signal_is_handed_over_only_where_the_kernels_would_copy_it(length, taps, pays):
    conv, x = small_model("s4", kernel_length=taps).model.layers[0].mixer.convs[0], torch.randn(2, length, 8).half()
    handed = hand_over(x, WHOLE_ROWS, conv)
    assert torch.equal(handed, x)
    assert (handed.stride(1) == 1) == pays


@needs_gpu
@pytest.mark.parametrize("block_type", BLOCKS)
def test_a_padded_batch_that_was_sent_trains_on_triton_without_waiting(block_type):
    model, device = small_model(block_type, use_cache=False).to(DEVICE), torch.device(DEVICE)
    ids, mask = tokens(2, 32), torch.arange(32) < torch.tensor([[32], [9]])
    try:
        for mode in ("default", "error"):  # the first step compiles and checks the kernels
            torch.cuda.set_sync_debug_mode(mode)
            model(send(ids, device), send(mask, device), labels=send(ids, device)).loss.backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert send(mask, device).tolist() == mask.tolist()


@needs_gpu
@pytest.mark.parametrize(
    ("rows", "backend", "launches"), [(8, "auto", True), (512, "auto", False), (512, "triton", True)]
)
def test_a_butterfly_layer_is_one_dense_product_for_many_rows(launched, rows, backend, launches):
    layer, x = ButterflyLinear(64, 96, 32, 5).cuda(), torch.randn(2, rows // 2, 64, device="cuda", requires_grad=True)

    def results(backend):
        y = layer(x, backend)
        return y, *torch.autograd.grad(y.square().sum(), [x, *layer.parameters()])

    assert max(map(relative_error, results(backend), results("direct"))) < 1e-5
    assert bool(launched["grouped_matmul"]) == launches
