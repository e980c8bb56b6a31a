import pytest
import torch

from hf_longconv import (
    LongConvForAudioFrameClassification,
    LongConvForCausalLM,
    LongConvForSequenceClassification,
    LongConvForTokenClassification,
    LongConvModel,
    LongConvSignalConfig,
    Stream,
)
from hf_longconv.fast.live_blocks import can_fuse
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK
from support.model_checks import with_lora
from support.models import VOCABULARY, randomized, tiny_model, tokens
from support.numerics import relative_error

S4 = {"block_type": "s4", "hidden_size": 32, "kernel_length": 150}
MODELS = {
    "h3": {"attention_layers": [], "kernel_length": 100, "smooth_width": 1},
    "hyena": {"block_type": "hyena", "kernel_length": 400},
    "gated": LANGUAGE_BLOCK | {"attention_layers": []},
    "s4": S4,
    "s4 with two kernels": S4 | {"kernels_per_feature": 2, "norm_type": "rms", "num_hidden_layers": 2},
    "s4 with batch norm": S4 | {"norm_type": "batch", "prenorm": False, "kernel_form": "decay"},
    "modes": {"block_type": "hyena", "state_size": 4, "squash": 0, "kernel_dropout": 0},
}
SIZES = [1, 64, 0, 3, 300, 1, 31]


def streamed(stream, inputs):
    return torch.cat([stream(block) for block in inputs.split(SIZES, 1)], 1)


@pytest.mark.parametrize("name", MODELS)
def test_any_blocks_equal_one_pass_and_so_after_a_reset(name):
    model = tiny_model(LongConvModel if "batch" in name else LongConvForCausalLM, **MODELS[name])
    for name_of_buffer, buffer in model.named_buffers():
        if "running" in name_of_buffer:
            buffer.uniform_(0.5, 2)
    if name == "modes":
        for conv in filter(lambda module: hasattr(module, "modes"), model.modules()):
            conv.reset_parameters()
    stream = Stream(model.train())
    assert model.training
    for ids in (tokens(2, sum(SIZES)), tokens(1, sum(SIZES))):
        assert relative_error(streamed(stream, ids), model.eval()(ids)[0]) < 1e-5
        stream.reset()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("model_class", [LongConvModel, LongConvForTokenClassification])
def test_values_give_hidden_states_or_tags(model_class, backend):
    model, values = tiny_model(model_class, **S4, input_size=3, conv_backend=backend), torch.randn(2, sum(SIZES), 3)
    assert can_fuse(model.base_model) == (backend == "auto")
    assert relative_error(streamed(Stream(model), values), model(input_values=values)[0]) < 1e-5


def test_a_signal_tagger_gives_numbers_in_the_targets_units():
    scales = {"problem_type": "regression", "num_labels": 1, "target_mean": [5.0], "target_scale": [0.1]}
    config = LongConvSignalConfig(**S4, **scales, bidirectional=False, frame_size=1)
    model, values = randomized(LongConvForAudioFrameClassification(config)), torch.randn(2, sum(SIZES))
    assert relative_error(streamed(Stream(model), values), model(values).logits) < 1e-5


@pytest.mark.parametrize("name", ["s4", "hyena"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.05)])
def test_blocks_may_come_in_and_out_of_inference_mode_and_in_half_precision(name, dtype, tolerance):
    model, ids = tiny_model(**MODELS[name]).to(dtype), tokens(1, 200)
    stream = Stream(model)
    with torch.inference_mode():
        first = stream(ids[:, :100])
    assert relative_error(torch.cat([first, stream(ids[:, 100:])], 1), model(ids).logits) < tolerance


def test_adapters_take_part():
    model, ids = with_lora(tiny_model(**S4), ["out_proj"]).eval(), tokens(2, sum(SIZES))
    assert relative_error(streamed(Stream(model), ids), model(ids).logits) < 1e-5


@pytest.mark.parametrize(
    ("model_class", "fields", "cause"),
    [
        (LongConvModel, {"bidirectional": True}, "`bidirectional`=True, it sees the future"),
        (LongConvModel, {"block_type": "s4", "butterfly_block_size": 4}, "`butterfly_block_size`=4"),
        (LongConvForCausalLM, {"attention_layers": [1]}, "`attention_layers`"),
        (LongConvForSequenceClassification, {}, "LongConvForSequenceClassification cannot stream"),
    ],
)
def test_a_model_that_cannot_stream_is_refused_by_name(model_class, fields, cause):
    with pytest.raises(ValueError, match=cause):
        Stream(tiny_model(model_class, **fields))


def test_a_refused_block_leaves_the_stream_as_it_was():
    reader, ids = tiny_model(attention_layers=[]), tokens(2, 20)
    listener, values = tiny_model(LongConvModel, **S4, input_size=3), torch.randn(2, 20, 3)
    cases = [
        (reader, ids, reader(ids)[0], [ids[0], ids[:1], ids.float(), ids + VOCABULARY, values]),
        (listener, values, listener(input_values=values)[0], [values[..., :2], values[:1], values / 0, ids]),
    ]
    for model, inputs, expected, wrong_blocks in cases:
        first = (stream := Stream(model))(inputs[:, :9])
        for block in wrong_blocks:
            with pytest.raises(ValueError, match=r"shape|batch of 2|whole numbers|NaN"):
                stream(block)
        assert relative_error(torch.cat([first, stream(inputs[:, 9:])], 1), expected) < 1e-5


def test_new_weights_need_a_reset():
    model, ids = tiny_model(**S4), tokens(1, 90)
    (stream := Stream(model))(ids)
    randomized(model)
    with pytest.raises(ValueError, match="weights have changed"):
        stream(ids)
    stream.reset()
    assert relative_error(stream(ids), model(ids).logits) < 1e-5


@pytest.mark.parametrize("name", ["gated", "s4"])
def test_a_reset_takes_the_weights_of_a_fused_optimiser(name):
    model, ids = tiny_model(**MODELS[name]), tokens(1, 90)
    (stream := Stream(model))(ids)
    model(ids, labels=ids).loss.backward()
    torch.optim.AdamW(model.parameters(), lr=0.1, fused=True).step()
    stream.reset()
    assert relative_error(stream(ids), model(ids).logits) < 1e-5


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.int32])
def test_tokens_may_have_any_integer_dtype(dtype):
    model, ids = tiny_model(LongConvModel, **S4, vocab_size=256, pair_head=True), torch.tensor([[0, 200, 255]])
    assert relative_error(Stream(model)(ids.to(dtype)), model(ids)[0]) < 1e-5
