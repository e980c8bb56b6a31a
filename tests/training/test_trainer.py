import copy

import pytest
import torch
from transformers import AutoModelForCausalLM, Trainer, TrainingArguments

from hf_longconv import LongConvForCausalLM, LongConvModel, LongConvTrainer, parameter_groups
from support.gpt2 import tiny_gpt2
from support.models import tiny_config, tiny_model, tokens
from support.numerics import relative_error


@pytest.fixture
def examples():
    """Each has its own number of labels, which a mean of means would weigh wrongly."""
    rows = enumerate(tokens(16, 20))
    return [{"input_ids": ids, "labels": ids.masked_fill(torch.arange(20) < index, -100)} for index, ids in rows]


@pytest.fixture
def arguments(tmp_path):
    defaults = {"max_steps": 2, "per_device_train_batch_size": 4, "save_strategy": "no", "use_cpu": True}
    return lambda **overrides: TrainingArguments(tmp_path, disable_tqdm=True, **defaults | overrides)


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters())


def test_groups_hold_every_trained_parameter_once():
    model = tiny_model()
    model.model.norm.requires_grad_(False)
    optimizer = torch.optim.AdamW(parameter_groups(model, weight_decay=0.1, kernel_learning_rate=0.5), lr=0.01)
    settings = {p: (group["lr"], group["weight_decay"]) for group in optimizer.param_groups for p in group["params"]}
    for name, parameter in model.named_parameters():
        expected = (0.01, 0.1)
        if name.endswith("kernel"):
            expected = (0.5, 0)
        elif name.endswith(("bias", "norm.weight", "skip")):
            expected = (0.01, 0)
        assert settings.get(parameter) == (expected if parameter.requires_grad else None), name


@pytest.mark.parametrize(("given", "kernel_rate"), [({}, 1e-3), ({"kernel_learning_rate": 0.2}, 0.2)])
def test_kernels_step_at_their_own_rate_with_no_decay(arguments, examples, given, kernel_rate):
    model = tiny_model(squash=0.02)
    before = copy.deepcopy(model).model.layers[0].mixer
    settings = arguments(max_steps=1, learning_rate=0.01, weight_decay=0.5)
    LongConvTrainer(model, settings, train_dataset=examples, **given).train()
    after = model.model.layers[0].mixer
    # Adam's first step is the learning rate times the gradient's sign.
    step = (after.key_conv.kernel - before.key_conv.kernel).abs()
    assert step.max().item() == pytest.approx(kernel_rate, rel=1e-2)
    assert step[before.key_conv.kernel.abs() < 0.02].max() == 0
    step = (after.q_proj.weight - before.q_proj.weight * (1 - 0.01 * 0.5)).abs()
    assert step.max().item() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(("rate", "decay"), [(None, 0.5), (0.03, 0)])
def test_butterfly_factors_step_at_their_own_rate_only_if_they_are_given_one(arguments, examples, rate, decay):
    before = copy.deepcopy(model := tiny_gpt2())
    settings = arguments(max_steps=1, learning_rate=0.01, weight_decay=0.5)
    LongConvTrainer(model, settings, train_dataset=examples, butterfly_learning_rate=rate).train()
    expected = {"mlp.up.first": (rate or 0.01, decay), "mlp.down.second": (rate or 0.01, decay)}
    for name, (its_rate, its_decay) in (expected | {"attn.c_attn.weight": (0.01, 0.5)}).items():
        old, new = (x.transformer.h[0].get_parameter(name) for x in (before, model))
        assert (new - old * (1 - its_rate * its_decay)).abs().max().item() == pytest.approx(its_rate, rel=1e-3)
    with pytest.raises(ValueError, match="no Butterfly MLP"):
        parameter_groups(tiny_model(), weight_decay=0, butterfly_learning_rate=0.03)


def test_learned_blocks_count_as_kernels_unless_they_have_a_rate():
    model = LongConvModel(tiny_config(block_type="s4", butterfly_block_size=4))
    conv = model.layers[0].mixer.convs[0]
    for given, expected in ((None, 0.1), (0.02, 0.02)):
        groups = parameter_groups(model, weight_decay=0, kernel_learning_rate=0.1, butterfly_learning_rate=given)
        rates = [(parameter, group.get("lr")) for group in groups for parameter in group["params"]]
        assert len(rates) == len(list(model.parameters()))
        assert dict(rates)[conv.butterfly] == expected
        assert {dict(rates)[x] for x in conv.parameters() if x is not conv.butterfly} == {0.1, None}


def test_optimiser_of_the_arguments_is_kept(arguments, examples):
    trainer = LongConvTrainer(tiny_model(), arguments(optim="sgd"), kernel_learning_rate=0.2)
    optimizer = trainer.create_optimizer()
    assert type(optimizer) is torch.optim.SGD
    assert optimizer.param_groups[-1]["lr"] == 0.2


def test_a_kernel_rate_that_cannot_take_effect_is_refused(arguments):
    model = tiny_model()
    own = (torch.optim.SGD(model.parameters()), None)
    with pytest.raises(ValueError, match="`kernel_learning_rate`"):
        LongConvTrainer(model, arguments(), optimizers=own, kernel_learning_rate=0.1)
    with pytest.raises(ValueError, match="`kernel_learning_rate`"):
        LongConvTrainer(model, arguments(), kernel_learning_rate=-0.1).create_optimizer()
    grouped = (torch.optim.SGD, {"params": model.parameters()})
    with pytest.raises(ValueError, match="SGD groups the parameters itself"):
        LongConvTrainer(model, arguments(), optimizer_cls_and_kwargs=grouped).create_optimizer()


@pytest.mark.parametrize("trainer_class", [Trainer, LongConvTrainer])
def test_learns_a_cycle_and_generates_it_after_a_reload(arguments, tmp_path, trainer_class):
    cycle = torch.tensor([1, 2, 1, 3, 1, 4] * 8)  # what follows a 1 depends on the token before it
    data = [{"input_ids": cycle[start : start + 24], "labels": cycle[start : start + 24]} for start in range(12)]
    model = LongConvForCausalLM(tiny_config(hidden_size=32, attention_layers=[]))
    trainer = trainer_class(model, arguments(max_steps=100, learning_rate=1e-2), train_dataset=data)
    trainer.train()
    assert trainer.predict(data).predictions.shape == (12, 24, model.config.vocab_size)
    trainer.save_model()
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert loaded.generation_config.use_cache
    assert torch.equal(loaded.generate(cycle[None, :6], max_new_tokens=12)[0], cycle[:18])


@pytest.mark.parametrize("label_smoothing", [0, 1e-6])
def test_accumulated_equals_full_batch(arguments, examples, label_smoothing):
    """Label smoothing takes the loss out of the model's hands, and must still shift the labels."""
    start, results = tiny_model(), []
    split = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    for overrides in ({"per_device_train_batch_size": 8}, split | {"label_smoothing_factor": label_smoothing}):
        model = copy.deepcopy(start)
        settings = arguments(optim="sgd", learning_rate=0.1, max_grad_norm=0, **overrides)
        loss = LongConvTrainer(model, settings, train_dataset=examples).train().training_loss
        results.append((loss, weights(model) - weights(start)))
    assert results[1][0] == pytest.approx(results[0][0], rel=1e-4)
    assert relative_error(results[1][1], results[0][1]) < 1e-3


def test_resumed_equals_uninterrupted(arguments, examples, tmp_path):
    settings = arguments(max_steps=6, save_strategy="steps", save_steps=3, learning_rate=1e-2, warmup_steps=2)
    whole, resumed = tiny_model(kernel_dropout=0.2), tiny_model(kernel_dropout=0.2)
    LongConvTrainer(whole, settings, train_dataset=examples).train()
    LongConvTrainer(resumed, settings, train_dataset=examples).train(str(tmp_path / "checkpoint-3"))
    assert torch.equal(weights(resumed), weights(whole))
