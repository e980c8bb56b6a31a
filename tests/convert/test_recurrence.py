import onnxruntime
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer

from hf_longconv import LongConvModel, Stream, byte_tokenizer, cli, parameter_groups
from hf_longconv.convert import to_recurrence
from hf_longconv.models.convolution_longconv import LongConv
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK
from support.generation_checks import assert_cached_equals_uncached, assert_same_generation, generate
from support.models import assert_close, reference_file, tiny_model, tokens
from support.numerics import relative_error
from support.scripts import refusal, train, write_series

BLOCKS = {"gated": LANGUAGE_BLOCK | {"attention_layers": [1]}, "h3": {}, "hyena": {"block_type": "hyena"}}
BLOCKS["s4"] = {"block_type": "s4"}


@pytest.fixture(params=BLOCKS)
def fitted(request):
    return to_recurrence(tiny_model(**BLOCKS[request.param], num_hidden_layers=2), 4).model


def ringing_model():
    """Its kernels are a few random taps and then two damped waves, which a state of 4 holds exactly."""
    model, lags = tiny_model(block_type="s4", kernel_length=300, squash=0, num_hidden_layers=1), torch.arange(292)
    for conv in filter(lambda module: isinstance(module, LongConv), model.modules()):
        angles, phases = torch.rand(2, 2, 16, 1) + torch.tensor([0.2, 1.5])[:, None, None]
        conv.kernel.data[..., 8:] = ((angles * lags + phases).cos() * (-lags / 20).exp()).sum(0)
    return model


def test_damped_waves_are_recovered_and_too_small_a_state_says_so():
    model, ids = ringing_model(), tokens(2, 700)
    fitted, errors, losses = to_recurrence(model, 4, {"input_ids": ids, "labels": ids})
    assert 0 < max(errors.values()) < 1e-3
    assert relative_error(fitted(ids).logits, model(ids).logits) < 1e-3
    assert losses == pytest.approx([model(ids, labels=ids).loss.item()] * 2, rel=1e-4)
    with torch.inference_mode():
        assert min(to_recurrence(ringing_model(), 2).errors.values()) > 0.2
    assert model.config.state_size is None


def test_a_trained_hyenadna_keeps_its_authors_states():
    expected = load_file(reference_file("hyenadna_trained.expected.safetensors"))
    fitted = to_recurrence(AutoModel.from_pretrained(reference_file("hyenadna_trained")), 64).model
    assert relative_error(fitted(expected["input_ids"])[0], expected["last_hidden_state"]) < 1e-2


def test_the_cache_serves_beams_padding_and_chunks(fitted):
    assert_cached_equals_uncached(fitted, num_beams=3, max_new_tokens=20)
    ids, mask = tokens(2, 12), torch.tensor([[1] * 12, [0] * 9 + [1] * 3])
    sequences, logits = generate(fitted, ids, attention_mask=mask, prefill_chunk_size=5)
    assert_same_generation((sequences[1:, 9:], logits[:, 1:]), generate(fitted, ids[1:, 9:]))
    ids, cache, parts = tokens(2, 300), None, []
    for chunk in ids.split([150, 1, 9, 140], 1):
        logits, cache = fitted(chunk, cache=cache).to_tuple()
        parts.append(logits)
    assert_close(torch.cat(parts, 1), fitted(ids, use_cache=False).logits)
    with pytest.raises(ValueError, match="cannot crop 3 tokens"):
        cache.crop(-3)
    assert cache.get_seq_length() == 300


def test_the_cache_has_one_size_and_a_stream_equals_one_pass():
    fitted, ids = to_recurrence(ringing_model(), 4).model, tokens(1, 3000)
    shapes = [
        [x.shape for state in cache.layers[0]._states for x in vars(state).values() if torch.is_tensor(x)]
        for cache in (fitted(ids[:, :length]).cache for length in (1, 3000))
    ]
    assert shapes[0] == shapes[1] != []
    assert_close(torch.cat(list(map(Stream(fitted), ids.split(1100, 1))), 1), fitted(ids).logits)


def test_it_saves_and_fine_tunes(fitted, tmp_path):
    fitted.save_pretrained(tmp_path)
    model, ids = AutoModelForCausalLM.from_pretrained(tmp_path), tokens(2, 60)
    assert torch.equal(model(ids).logits, fitted(ids).logits)
    optimizer, first = torch.optim.AdamW(parameter_groups(model, weight_decay=0.1)), model(ids, labels=ids).loss
    for _ in range(5):
        optimizer.zero_grad()
        model(ids, labels=ids).loss.backward()
        optimizer.step()
    assert model(ids, labels=ids).loss < first
    assert all(x.grad.any() for name, x in model.named_parameters() if name.endswith("modes"))


@pytest.mark.costly
def test_onnx_runtime_equals_eager(tmp_path):
    fitted, ids = to_recurrence(ringing_model(), 4).model, tokens(1, 400)
    fitted.config.use_cache = False
    torch.onnx.export(fitted, (tokens(2, 9),), tmp_path / "model.onnx", dynamic_shapes=[{0: "batch", 1: "length"}])
    (logits,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"input_ids": ids.numpy()})
    assert_close(torch.from_numpy(logits), fitted(ids).logits)


@pytest.mark.parametrize(
    ("fields", "size", "cause"), [({"bidirectional": True}, 4, "`bidirectional`"), ({}, 3, "even"), ({}, 0, "even")]
)
def test_what_cannot_be_a_recurrence_is_named(fields, size, cause):
    with pytest.raises(ValueError, match=cause):
        to_recurrence(tiny_model(LongConvModel, **fields), size)


def test_the_command_reports_errors_and_scores(tmp_path, capsys):
    source, target, text = tmp_path / "source", tmp_path / "target", tmp_path / "text.txt"
    for part in (tiny_model(vocab_size=257, num_hidden_layers=1), byte_tokenizer()):
        part.save_pretrained(source)
    text.write_text("A kernel is a state-space model.\n" * 200)
    command = ["convert", str(source), "--output_dir", str(target), "--test_file", str(text)]
    assert "needs --state_size" in refusal(capsys, " ".join(command))
    assert cli.main([*command, "--state_size", "8"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum("relative error" in line for line in lines) == 2
    assert any(line.startswith("bits_per_byte on") and " before, " in line for line in lines)
    assert AutoModelForCausalLM.from_pretrained(target).config.state_size == 8
    assert len(AutoTokenizer.from_pretrained(target)) == 257
    assert cli.main(["plot", str(target), "--output", str(tmp_path / "kernels.png")]) == 0


@pytest.mark.filterwarnings("ignore:.*too few to judge")
def test_a_forecaster_is_scored_on_the_end_of_its_file(tmp_path, capsys):
    write_series(series := tmp_path / "series.csv", 600, 2)
    train("forecasting", tmp_path / "model", train_file=series, max_steps=1, hidden_size=4, num_hidden_layers=1)
    command = f"convert {tmp_path / 'model'} --state_size 2 --output_dir {tmp_path / 'fitted'} --test_file {series}"
    assert "reads no tokens" in refusal(capsys, f"{command} --tokenizer_name any")
    assert cli.main(command.split()) == 0
    assert f"mse on {series}" in capsys.readouterr().out
