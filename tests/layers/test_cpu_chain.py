"""Chains of position-wise steps in the C++ core, against torch's modules in float64."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from flashbutterfly import cpu
from hf_longconv.fast.chain import chain, tanh_gelu
from hf_longconv.models.mixers_longconv import SequenceDropout
from support.fusion import assert_all_close, in_float64, steps_behind, with_gradients, with_higher_derivatives

pytestmark = pytest.mark.usefixtures("fuses")
on_each_instruction_set = pytest.mark.usefixtures("each_instruction_set")
gelu, glu = functional.gelu, functional.glu

# Each takes 96 features.
CHAINS = {
    "linear": lambda: [nn.Linear(96, 48)],
    "layer_norm": lambda: [nn.LayerNorm(96)],
    "rms_norm": lambda: [nn.RMSNorm(96, eps=0.1)],
    "gelu": lambda: [gelu],
    "tanh_gelu": lambda: [tanh_gelu],
    "glu": lambda: [glu],
    "no_biases": lambda: [nn.LayerNorm(96, eps=0.1, bias=False), nn.Linear(96, 16, bias=False)],
    "s4": lambda: [gelu, nn.Linear(96, 64), glu],
    "mlp": lambda: [nn.LayerNorm(96), nn.Linear(96, 112), tanh_gelu, nn.Linear(112, 96)],
    "eight": lambda: [glu, nn.Linear(48, 16), nn.Linear(16, 64), glu, glu, nn.RMSNorm(16, 0.1), gelu, nn.LayerNorm(16)],
}


def parameters(steps):
    return list(nn.ModuleList(step for step in steps if isinstance(step, nn.Module)).parameters())


def randomized(steps):
    for parameter in parameters(steps):
        nn.init.normal_(parameter, std=1 if parameter.dim() == 1 else 0.15)
    return steps


def in_torch(x, steps):
    """The result of float64 copies of the steps, and those copies of `x` and of the parameters."""
    steps = [step.double() if isinstance(step, nn.Module) else step for step in copy.deepcopy(steps)]
    y = x = in_float64(x)
    for step in steps:
        y = step(y)
    return y, [x, *parameters(steps)]


def assert_matches_torch(x, steps, chains=1):
    y, (exact, exact_inputs) = chain(x, *steps), in_torch(x, steps)
    assert steps_behind(y).count("_Chain") == chains
    grad_y = torch.randn(y.shape[::-1]).permute(2, 1, 0)
    assert_all_close(with_gradients(y, [x, *parameters(steps)], grad_y), with_gradients(exact, exact_inputs, grad_y))
    with torch.inference_mode():
        assert_all_close([chain(x.clone(), *steps)], [exact])


def signal(*shape):
    return torch.randn(shape or (2, 37, 96), requires_grad=True)


@on_each_instruction_set
@pytest.mark.parametrize("name", CHAINS)
def test_values_and_gradients(name, set_threads):
    steps = randomized(CHAINS[name]())
    for threads, batch, length in [(1, 1, 1), (3, 1, 7), (1, 3, 37), (3, 3, 101)]:
        set_threads(threads)
        x = signal(batch, length, 96)
        assert steps_behind(chain(x, *steps)) == ["_Chain"]
        assert_matches_torch(x, steps)
    assert_matches_torch(signal(96, 21, 2).permute(2, 1, 0)[:, ::2], steps)


@on_each_instruction_set
@pytest.mark.parametrize("name", ["layer_norm", "s4", "mlp"])
def test_any_one_gradient_alone(name):
    x, steps = signal(), randomized(CHAINS[name]())
    for wanted in (inputs := [x, *parameters(steps)]):
        for tensor in inputs:
            tensor.requires_grad_(tensor is wanted)
        assert_matches_torch(x, steps)


@on_each_instruction_set
@pytest.mark.parametrize("width", [1, 3, 23])
def test_a_first_product_takes_any_width_unless_its_input_needs_a_gradient(width):
    steps = [nn.Linear(width, 32), nn.LayerNorm(32)]
    assert steps_behind(chain(torch.randn(2, 9, width), *steps)) == ["_Chain"]
    assert_matches_torch(torch.randn(2, 51, width), randomized(steps))
    assert_matches_torch(signal(2, 51, width), steps)


@pytest.mark.parametrize(
    ("make", "chains"),
    [
        (lambda: [nn.LayerNorm(96), torch.sin, nn.Linear(96, 32)], 2),
        (lambda: [gelu, nn.Linear(96, 20), nn.LayerNorm(20), nn.Linear(20, 16)], 1),
        (lambda: [glu, glu], 1),
        (lambda: [nn.LayerNorm(96, elementwise_affine=False), nn.LayerNorm((37, 96))], 0),
        (lambda: [nn.LayerNorm(96) for _ in range(10)], 2),
    ],
)
def test_torch_runs_the_steps_that_the_core_cannot(make, chains):
    assert_matches_torch(signal(), randomized(make()), chains)


@on_each_instruction_set
@pytest.mark.parametrize("step", [gelu, tanh_gelu, glu])
def test_an_activation_is_right_over_its_whole_range_and_keeps_nan(step):
    values = torch.cat([torch.linspace(-14, 14, 4090), torch.tensor([-1e6, -100, 0, 100, 1e6, torch.nan])])
    x = torch.cat([torch.ones(1, 256, 16), values.view(1, 256, 16)], 2).requires_grad_()
    y, (exact, inputs) = chain(x, step), in_torch(x, [step])
    ones = torch.ones_like(y)
    for actual, expected in zip(with_gradients(y, [x], ones), with_gradients(exact, inputs, ones), strict=True):
        torch.testing.assert_close(actual.double(), expected, atol=3e-6, rtol=1e-6, equal_nan=True)


@on_each_instruction_set
@pytest.mark.parametrize("kind", ["other", "input", "strided", "broadcast", "float64"])
def test_the_residual_is_added_and_gets_its_gradient(kind):
    x, steps, grad_y = signal(), randomized(CHAINS["mlp"]()), torch.randn(2, 37, 96)
    others = {"other": signal(), "strided": signal(2, 96, 37).mT, "broadcast": signal(96), "float64": signal().double()}
    residual, (exact, (exact_x, *_)) = others.get(kind, x), in_torch(x, steps)
    exact_residual = exact_x if kind == "input" else in_float64(residual)
    y = chain(x, *steps, residual=residual)
    assert ("Add" in steps_behind(y)) == (kind in ("broadcast", "float64"))
    expected = with_gradients(exact + exact_residual, [exact_x, exact_residual], grad_y)
    assert_all_close(with_gradients(y, [x, residual], grad_y), expected)


def test_a_layer_of_the_wrong_width_raises_torchs_error():
    for step in (nn.Linear(32, 32), nn.LayerNorm(32)):
        with pytest.raises(RuntimeError, match="shape"):
            chain(signal(), gelu, step)


@pytest.mark.parametrize("name", ["mlp", "eight"])
def test_second_derivatives_and_batches_of_gradients(name):
    x, steps = signal(2, 5, 96), randomized(CHAINS[name]())
    y = chain(x, *steps)
    grads_y = torch.randn(3, *y.shape)
    expected = with_higher_derivatives(*in_torch(x, steps), grads_y)
    assert_all_close(with_higher_derivatives(y, [x, *parameters(steps)], grads_y), expected, 1e-4)


def test_a_layer_that_is_used_twice_is_counted_once_each_time():
    layer, x, grads_y = nn.Linear(16, 16), signal(2, 5, 16), torch.randn(3, 2, 5, 16)
    steps = [layer, gelu, layer, torch.sin, layer]
    assert_matches_torch(x, steps, chains=2)
    expected = with_higher_derivatives(*in_torch(x, steps), grads_y)
    assert_all_close(with_higher_derivatives(chain(x, *steps), [x, *layer.parameters()], grads_y), expected)


@pytest.mark.parametrize("hook", ["forward_hook", "forward_pre_hook", "full_backward_hook", "full_backward_pre_hook"])
@pytest.mark.parametrize(
    "make", [lambda: nn.Linear(96, 96), lambda: nn.LayerNorm(96), lambda: SequenceDropout(0, False)]
)
def test_a_modules_hook_is_called(make, hook):
    module, calls = make(), []
    getattr(module, f"register_{hook}")(lambda *_: calls.append(hook))
    chain(signal(), gelu, module, gelu).sum().backward()
    assert calls == [hook]


def test_a_global_hook_and_a_patched_forward_are_called():
    layer, x, calls = nn.Linear(96, 96), signal(), []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: calls.append(module)):
        chain(x, layer)
    assert calls == [layer]
    layer.forward = torch.sin
    assert torch.equal(chain(x, layer), x.sin())


def test_autocast_forward_mode_and_transforms_get_torchs_own_results():
    x, steps = signal(), randomized(CHAINS["mlp"]())
    plain = nn.Sequential(*steps)
    with torch.autocast("cpu"):
        torch.testing.assert_close(chain(x, *steps), plain(x), atol=0, rtol=0)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(x, torch.randn_like(x))
        assert torch.equal(*(forward_ad.unpack_dual(y).tangent for y in (chain(dual, *steps), plain(dual))))
    assert torch.equal(torch.vmap(lambda x: chain(x, *steps))(x[None]), torch.vmap(plain)(x[None]))


def masks(rate, tied=False, shape=(8, 501, 48)):
    return chain(torch.ones(shape), SequenceDropout(rate, tied))


@on_each_instruction_set
@pytest.mark.parametrize("rate", [0.02, 0.5, 0.9])
def test_dropout_drops_its_share_independently_and_scales_the_rest(rate):
    first, second = masks(rate), masks(rate)
    assert first.unique().tolist() == pytest.approx([0, 1 / (1 - rate)])
    first, second = ((mask == 0).double() for mask in (first, second))
    first, second = ((dropped - rate) / (rate * (1 - rate)) ** 0.5 for dropped in (first, second))
    neighbours = (first * first.flatten().roll(by).view_as(first) for by in (1, 2, 4, 16, 48, 256, 501 * 48, 2**16))
    for scores in (first, first * second, *neighbours):  # each should have a mean of 0 and a variance of 1
        assert scores.mean().abs() < 4.5 / scores.numel() ** 0.5
    assert first.mean((0, 1)).abs().max() < 4.5 / (8 * 501) ** 0.5


@on_each_instruction_set
def test_tied_dropout_has_one_mask_for_each_row(set_threads):
    set_threads(3)
    mask = masks(0.3, tied=True, shape=(50, 37, 48))
    assert torch.equal(mask, mask[:, :1].expand_as(mask))
    assert len(mask[:, 0].unique(dim=0)) == 50
    assert (mask == 0).double().mean() == pytest.approx(0.3, abs=0.04)


def test_dropout_follows_the_seed_and_not_the_threads_or_the_instruction_set(monkeypatch, set_threads):
    expected = masks(0.3)
    for name, threads in itertools.product(cpu.instruction_sets(), (1, 3)):
        monkeypatch.setenv("FLASHBUTTERFLY_ISA", name)
        set_threads(threads)
        torch.manual_seed(0)
        assert torch.equal(masks(0.3), expected)
    torch.manual_seed(1)
    assert not torch.equal(masks(0.3), expected)


def test_dropout_of_nothing_and_of_everything():
    x = signal()
    assert chain(x, SequenceDropout(0, False), SequenceDropout(0.5, False).eval()) is x
    assert not masks(1).any()


@on_each_instruction_set
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("alone", [False, True])
def test_every_derivative_uses_the_masks_of_the_forward_pass(alone, tied):
    x, dropout, grads_y = signal(3, 41, 32), SequenceDropout(0.3, tied), torch.randn(2, 3, 41, 32)
    before, between = ([], []) if alone else ([gelu], randomized([nn.Linear(32, 64), glu]))
    torch.manual_seed(1)
    first, second = (masks(0.3, tied, x.shape) for _ in range(2))
    for derive, grads in ((with_gradients, grads_y[0]), (with_higher_derivatives, grads_y)):
        torch.manual_seed(1)
        y = chain(x, *before, dropout, *between, dropout)
        expected = derive(*in_torch(x, [*before, lambda x: x * first, *between, lambda x: x * second]), grads)
        assert_all_close(derive(y, [x, *parameters(between)], grads), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_draws_the_same_masks_again(reentrant):
    x, steps, grads = signal(), [SequenceDropout(0.3, False), *randomized(CHAINS["mlp"]())], []
    for run in (chain, lambda x, *steps: checkpoint(chain, x, *steps, use_reentrant=reentrant)):
        torch.manual_seed(1)
        run(x, *steps).square().sum().backward()
        grads.append([tensor.grad for tensor in (x, *parameters(steps))])
        for tensor in (x, *parameters(steps)):
            tensor.grad = None
    torch.testing.assert_close(*grads, atol=0, rtol=0)
