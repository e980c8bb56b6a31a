import functools

import opacus
import pytest
import torch
from torch.nn import functional
from transformers import (
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoModelForTokenClassification,
    pipeline,
)

from hf_longconv import (
    LongConvForCausalLM,
    LongConvForMaskedLM,
    LongConvForSequenceClassification,
    LongConvForTokenClassification,
    LongConvModel,
    parameter_groups,
)
from hf_longconv.data.byte_level import byte_tokenizer
from support.generation_checks import assert_cached_equals_uncached
from support.model_checks import FirstOutput, ModelChecks, row_gradients
from support.models import KERNEL_LENGTH, assert_close, gradients, tiny_config, tiny_model, tokens
from support.numerics import relative_error

classifier = functools.partial(tiny_model, LongConvForSequenceClassification, num_hidden_layers=2)
BODIES = {
    "h3": {},
    "h3-bidirectional": {"bidirectional": True},
    "s4-batch-pre": {"block_type": "s4", "norm_type": "batch", "bidirectional": True},
    "s4-batch-post": {"block_type": "s4", "norm_type": "batch", "prenorm": False},
    "s4-butterfly": {"block_type": "s4", "butterfly_block_size": 4, "bidirectional": True},
    "hyena": {"block_type": "hyena", "filter_size": 6, "bidirectional": True},
    "h3-butterfly": {"butterfly_block_size": 16},
}


class TestSequenceClassification(ModelChecks):
    auto_class = "AutoModelForSequenceClassification"
    lora_targets = ["out_proj"]

    @pytest.fixture
    def model(self):
        return classifier(
            block_type="s4", bidirectional=True, prenorm=False, input_size=3, num_labels=4, num_hidden_layers=1
        )

    def inputs(self, batch, length):
        return {"input_values": torch.randn(batch, length, 3)}

    def labels(self, inputs):
        return torch.randint(4, (len(inputs["input_values"]),))


class TestTokenClassification(ModelChecks):
    auto_class = "AutoModelForTokenClassification"

    @pytest.fixture
    def model(self):
        return tiny_model(LongConvForTokenClassification, num_hidden_layers=1, num_labels=5)

    def labels(self, inputs):
        return (inputs["input_ids"] % 5).masked_fill(inputs["input_ids"] > 30, -100)


class TestMaskedLM(ModelChecks):
    auto_class = "AutoModelForMaskedLM"

    @pytest.fixture
    def model(self):
        return tiny_model(LongConvForMaskedLM, num_hidden_layers=2, bidirectional=True)

    def labels(self, inputs):
        return inputs["input_ids"].masked_fill(inputs["input_ids"] > 20, -100)


@pytest.mark.parametrize("body", BODIES)
@pytest.mark.parametrize("pooling", ["mean", "mean_max", "last"])
def test_padding_changes_nothing_in_training_or_after(body, pooling):
    model, ids = classifier(pooling=pooling, **BODIES[body]).train(), tokens(3, KERNEL_LENGTH + 3)
    mask = torch.zeros(3, 3 * KERNEL_LENGTH, dtype=torch.bool)
    mask[0, : ids.shape[1]] = mask[1, -ids.shape[1] :] = mask[2, 3 : 3 + 2 * ids.shape[1] : 2] = True
    padded, labels = tokens(*mask.shape).masked_scatter(mask, ids), torch.tensor([0, 1, 1])
    expected = gradients(model, input_ids=ids, labels=labels)
    assert relative_error(gradients(model, input_ids=padded, attention_mask=mask, labels=labels), expected) < 1e-4
    assert_close(model.eval()(padded, mask).logits, model(ids).logits)


@pytest.mark.parametrize("body", ["s4-batch-pre", "s4-butterfly"])
def test_batch_norm_and_butterfly_reload_and_compile(body, tmp_path):
    model, ids = classifier(**BODIES[body], num_hidden_layers=1).train(), tokens(2, 9)
    batch = {"input_ids": ids, "attention_mask": ids > 10, "labels": torch.tensor([0, 1])}
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    assert relative_error(gradients(compiled, **batch), gradients(model, **batch)) < 1e-5
    model.save_pretrained(tmp_path)
    assert torch.equal(
        AutoModelForSequenceClassification.from_pretrained(tmp_path)(ids).logits, model.eval()(ids).logits
    )


def test_nan_in_the_padding_of_real_values_reaches_nothing():
    model, values = classifier(block_type="s4", norm_type="batch", input_size=2).train(), torch.randn(2, 6, 2)
    values[0, 4:] = torch.nan
    mask = ~values.isnan().any(2)
    assert gradients(model, input_values=values, attention_mask=mask, labels=torch.tensor([0, 1])).isfinite().all()


@pytest.mark.parametrize("prenorm", [True, False])
def test_s4_block_puts_its_norm_before_or_after(prenorm):
    model, ids = tiny_model(LongConvModel, block_type="s4", prenorm=prenorm, num_hidden_layers=1), tokens(2, 7)
    x, (block,) = model.embed_tokens(ids), model.layers
    expected = model.norm(x + block.mixer(block.norm(x))) if prenorm else block.norm(x + block.mixer(x))
    output = model(ids, output_hidden_states=True)
    assert_close(output.last_hidden_state, expected)
    assert len(output.hidden_states) == 2


def test_s4_blocks_make_a_causal_language_model():
    assert_cached_equals_uncached(tiny_model(block_type="s4"), num_beams=2)


@pytest.mark.parametrize(
    ("pooling", "pool"),
    [
        ("mean", lambda x: x.mean(1)),
        ("last", lambda x: x[:, -1]),
        ("max", lambda x: x.amax(1)),
        ("mean_max", lambda x: torch.cat([x.mean(1), x.amax(1)], 1)),
    ],
)
def test_pooling(pooling, pool):
    model, ids = classifier(pooling=pooling), tokens(2, 7)
    assert_close(model(ids).logits, model.classifier(pool(model.model(ids)[0])))


@pytest.mark.parametrize(
    ("settings", "labels", "loss"),
    [
        ({"num_labels": 3}, [2, 0], functional.cross_entropy),
        ({"num_labels": 3}, [[1.0, 0, 1], [0, 0, 0]], functional.binary_cross_entropy_with_logits),
        (
            {"problem_type": "multi_label_classification"},
            [[1, 0], [0, 0]],
            lambda x, y: functional.binary_cross_entropy_with_logits(x, y.float()),
        ),
        ({"num_labels": 1}, [3, 1], lambda x, y: (x[:, 0] - y).square().mean()),
        ({"problem_type": "regression"}, [[0.5, 1], [2, 3]], functional.mse_loss),
    ],
)
def test_loss_of_each_problem_type(settings, labels, loss):
    output = classifier(**settings)(tokens(2, 5), labels=torch.tensor(labels))
    assert_close(output.loss, loss(output.logits, torch.tensor(labels)))


@pytest.mark.parametrize("body", ["h3-bidirectional", "s4-butterfly"])
def test_pair_head_encodes_its_texts_apart(body):
    model, tokenizer = classifier(pair_head=True, vocab_size=257, **BODIES[body]), byte_tokenizer()
    pairs = [("One text", "and another, longer one"), ("A", "b")]
    batch = tokenizer(pairs, padding=True, padding_side="left", return_token_type_ids=True, return_tensors="pt")
    for pair, logits in zip(pairs, model(**batch).logits, strict=True):
        a, b = (model.model(torch.tensor([list(text.encode())]))[0].mean(1)[0] for text in pair)
        assert_close(logits, model.classifier(functional.gelu(model.pair_proj(torch.cat([a, b, a - b, a * b])))))


def test_fresh_butterfly_model_equals_the_fixed_one_and_its_blocks_learn_like_kernels(tmp_path):
    fixed, ids = classifier(block_type="s4"), tokens(2, 40)
    fixed.save_pretrained(tmp_path)
    learned = AutoModelForSequenceClassification.from_pretrained(tmp_path, butterfly_block_size=4)
    assert_close(learned(ids).logits, fixed(ids).logits)
    gradients(learned, input_ids=ids, labels=torch.tensor([0, 1]))
    blocks = learned.model.layers[0].mixer.convs[0].butterfly
    assert blocks.shape == (16, 4, 4, 2)
    assert blocks.grad.any()
    assert any(parameter is blocks for parameter in parameter_groups(learned, weight_decay=0.1)[-1]["params"])


@pytest.mark.parametrize(
    "settings",
    [{"bidirectional": True}, {"butterfly_block_size": 4}, {"norm_type": "batch"}, {"input_size": 2}],
    ids=lambda settings: next(iter(settings)),
)
def test_causal_lm_refuses_what_would_see_the_future_or_reads_no_tokens(settings):
    with pytest.raises(ValueError, match=f"`{next(iter(settings))}`"):
        LongConvForCausalLM(tiny_config(block_type="s4", **settings))


@pytest.mark.parametrize(
    ("task", "auto_class"),
    [
        ("text-classification", AutoModelForSequenceClassification),
        ("token-classification", AutoModelForTokenClassification),
        ("fill-mask", AutoModelForMaskedLM),
    ],
)
def test_heads_load_a_language_models_body_and_run_in_pipelines(tmp_path, task, auto_class):
    tokenizer = byte_tokenizer()
    tokenizer.add_special_tokens({"mask_token": "<mask>"})
    tokenizer.split_special_tokens = False
    language_model = tiny_model(vocab_size=len(tokenizer))
    language_model.save_pretrained(tmp_path)
    model = auto_class.from_pretrained(tmp_path, bidirectional=True)
    loaded = model.model.state_dict()
    assert all(torch.equal(loaded[name], tensor) for name, tensor in language_model.model.state_dict().items())

    def scores(result):
        return [result["score"]] if isinstance(result, dict) else [score for part in result for score in scores(part)]

    pipe, texts = pipeline(task, model, tokenizer=tokenizer), ["A <mask>", "Long <mask> convolutions"]
    assert scores(pipe(texts, batch_size=2)) == pytest.approx(scores([pipe(text) for text in texts]), abs=1e-5)


@pytest.mark.parametrize(
    ("settings", "inputs", "message"),
    [
        ({"pair_head": True}, {}, "`token_type_ids`"),
        ({"input_size": 2}, {}, "`input_values`"),
        ({"input_size": 2}, {"input_ids": None, "input_values": torch.ones(1, 4, 3)}, r"\(batch, length, 2\)"),
        ({}, {"input_ids": None, "input_values": torch.ones(1, 4, 3)}, "`input_ids`"),
        ({}, {"position_ids": torch.tensor([[0, 1, 0, 1]])}, "`position_ids`"),
        ({}, {"use_cache": True}, "`cache`"),
        ({"problem_type": "regression"}, {"labels": torch.ones(1)}, "`labels`"),
    ],
)
def test_bad_input_is_named(settings, inputs, message):
    with pytest.raises(ValueError, match=message):
        classifier(**settings)(**{"input_ids": tokens(1, 4)} | inputs)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("body", BODIES)
def test_every_body_traces_for_longer_and_padded_rows(body):
    model, ids = classifier(**BODIES[body]), tokens(3, 2 * KERNEL_LENGTH + 3)
    traced = torch.jit.trace(FirstOutput(model, ["input_ids", "attention_mask"]), (tokens(1, 5), torch.ones(1, 5)))
    assert_close(traced(ids, ids > 9), model(ids, ids > 9).logits)


@pytest.mark.filterwarnings("ignore:Full backward hook")
@pytest.mark.parametrize("body", ["h3-bidirectional", "s4-butterfly", "hyena"])
def test_opacus_gives_each_pair_its_gradient(body):
    model, ids = classifier(pair_head=True, **BODIES[body]).train(), tokens(3, 12)
    second = (torch.arange(12) >= torch.tensor([[3], [6], [8]])).long()
    batch = {"input_ids": ids, "attention_mask": ids > 5, "token_type_ids": second, "labels": torch.tensor([0, 1, 0])}
    expected = row_gradients(model, batch)
    opacus.GradSampleModule(model)(**batch).loss.backward()
    actual = torch.cat([parameter.grad_sample.flatten(1) for parameter in model.parameters()], 1)
    assert relative_error(actual, expected) < 1e-4


def test_embeddings_can_be_dropped_alone():
    model, ids = tiny_model(LongConvModel, embedding_dropout=0.5).train(), tokens(4, 30)
    first, *_, last = model(ids, output_hidden_states=True).hidden_states
    assert (first == 0).float().mean().item() == pytest.approx(0.5, abs=0.05)
    assert_close(last, model.eval()(inputs_embeds=first).last_hidden_state)


def test_a_regressor_gives_the_same_before_and_after_its_first_loss():
    model, ids = (
        tiny_model(LongConvForSequenceClassification, num_labels=1, target_mean=100, target_scale=10),
        tokens(2, 8),
    )
    before = model(ids).logits
    model(ids, labels=torch.tensor([90.0, 110.0]))
    assert torch.equal(before, model(ids).logits)
    assert ((before - 100).abs() < 50).all()


def test_the_first_labels_decide_the_problem_as_in_bert():
    model = tiny_model(LongConvForSequenceClassification)
    model(tokens(2, 5), labels=torch.ones(2, 2))
    assert model.config.problem_type == "multi_label_classification"
