"""What users of torch expect of any module: of its BatchNorm, its checkpointing and its gradients."""

import copy

import numpy
import pytest
import torch
from torch import nn

import hf_longconv as ours
from hf_longconv.models.layers_longconv import MaskedBatchNorm


def classifier(**fields):
    torch.manual_seed(0)
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "kernel_length": 16}
    return ours.LongConvForAudioClassification(ours.LongConvSignalConfig(**sizes | fields)).train()


def batch(length, is_padded=False):
    generator = torch.Generator().manual_seed(1)
    mask = (torch.arange(length) < torch.tensor([[length], [length - 5]] * 2)).long() if is_padded else None
    return {
        "input_values": torch.randn(4, length, generator=generator),
        "attention_mask": mask,
        "labels": torch.arange(4) % 2,
    }


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize("length", [10, 300])  # the second is large enough for the C++ core
@pytest.mark.parametrize("is_padded", [False, True])
def test_batch_norm_keeps_torchs_statistics(momentum, length, is_padded):
    norm, plain = MaskedBatchNorm(64, momentum=momentum), nn.BatchNorm1d(64, momentum=momentum)
    for step in range(3):
        x, real = torch.randn(4, length, 64) + step, torch.rand(4, length) < (0.7 if is_padded else 1)
        torch.testing.assert_close(norm(x, real if is_padded else None)[real], plain(x[real]))
    torch.testing.assert_close(norm.state_dict(), plain.state_dict())


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize("length", [64, 30])
def test_sync_batch_norm_gives_the_same_model(length, is_padded):
    model, inputs = classifier(norm_type="batch"), batch(length, is_padded)
    synced = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(model))
    for trains in (True, False):
        torch.testing.assert_close(synced.train(trains)(**inputs).logits, model.train(trains)(**inputs).logits)
    torch.testing.assert_close(synced.state_dict(), model.state_dict())


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("is_hooked", [False, True])
@pytest.mark.parametrize("norm_type", ["batch", "layer"])
def test_checkpointing_changes_no_gradient_and_no_statistic(is_reentrant, is_hooked, norm_type):
    def after_a_step(recomputes):
        model = classifier(norm_type=norm_type, hidden_dropout=0.2)
        if recomputes:
            model.gradient_checkpointing_enable({"use_reentrant": is_reentrant})
        hooks = [part.register_forward_hook(lambda *_: None) for part in model.modules() if is_hooked]
        loss = model(**batch(300)).loss
        for hook in hooks:
            hook.remove()
        loss.backward()
        return [parameter.grad for parameter in model.parameters()], list(model.buffers())

    torch.testing.assert_close(after_a_step(True), after_a_step(False))


@pytest.mark.parametrize("block_type", ["s4", "gated", "h3"])
def test_a_weights_gradient_has_its_layout(block_type):
    model = classifier(block_type=block_type)
    gradients = torch.autograd.grad(model(**batch(300)).loss, list(model.parameters()))
    assert all(gradient.is_contiguous() for gradient in gradients)


def test_nan_at_the_end_of_a_signal_is_padding():
    signal, extractor = numpy.array([[1, 2], [numpy.nan] * 2, [3, numpy.nan]]), ours.LongConvFeatureExtractor(None, 2)
    padded = numpy.pad(signal, ((0, 4), (0, 0)), constant_values=numpy.nan)
    assert extractor(padded, return_tensors="np").input_values.tolist() == [[[1, 2], [2, 2], [3, 2]]]


def test_the_head_for_tokens_regresses_only_if_it_is_told_to():
    config = ours.LongConvConfig(block_type="s4", input_size=1, hidden_size=8, num_labels=1)
    with pytest.raises(ValueError, match='need `problem_type="regression"`'):
        ours.LongConvForTokenClassification(config)(input_values=torch.randn(2, 4, 1), labels=torch.rand(2, 4))


def test_each_target_has_its_own_scale():
    plain, inputs = classifier(num_labels=2, problem_type="regression").eval(), batch(20)["input_values"]
    scaled = classifier(
        num_labels=2, problem_type="regression", target_mean=[5.0, 0.0], target_scale=[1.0, 100.0]
    ).eval()
    torch.testing.assert_close(
        scaled(inputs).logits, plain(inputs).logits * torch.tensor([1, 100]) + torch.tensor([5, 0])
    )
