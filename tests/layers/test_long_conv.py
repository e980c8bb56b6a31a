import functools
import math
import warnings

import numpy
import pytest
import torch
from safetensors.torch import load_file
from torch.nn import functional

from hf_longconv import LongConvModel
from hf_longconv.models import kernels_longconv as kernel_init
from hf_longconv.models.convolution_longconv import LongConv, regularize
from support.models import assert_close, reference_file, tiny_config
from support.numerics import definition, relative_error


def regularizer(**settings):
    return functools.partial(regularize, config=tiny_config(**{"squash": 0} | settings))


def moving_average(values, width):
    window = numpy.ones(2 * width + 1) / (2 * width + 1)
    return numpy.convolve(values, window)[width : width + len(values)]


def test_squash_shrinks_taps_and_dead_ones_get_no_gradient():
    kernel = torch.tensor([[-0.5, -0.05, 0.0, 0.08, 0.3]], requires_grad=True)
    squashed = regularizer(squash=0.1)(kernel)
    squashed.sum().backward()
    assert_close(squashed, torch.tensor([[-0.4, 0, 0, 0, 0.2]]))
    assert kernel.grad.tolist() == [[1, 0, 0, 0, 1]]


@pytest.mark.parametrize("taps", [1, 8, 21])
@pytest.mark.parametrize("width", [1, 3, 30])
def test_smooth_is_a_centred_moving_average(taps, width):
    kernel = torch.randn(1, taps).double()
    in_time = moving_average(kernel[0].numpy(), width)
    in_frequency = numpy.fft.irfft(moving_average(numpy.fft.rfft(kernel[0].numpy()), width), taps)
    for domain, expected in (("time", in_time), ("frequency", in_frequency)):
        smooth = regularizer(smooth_width=width, smooth_domain=domain)
        assert relative_error(smooth(kernel)[0], torch.from_numpy(expected)) < 1e-12
        assert smooth(kernel.bfloat16()).dtype == torch.bfloat16


def test_dropout_comes_first_and_only_in_training():
    steps, kernel = regularizer(kernel_dropout=0.5, squash=0.25), torch.ones(8, 500)
    assert steps(kernel).unique().tolist() == [0.75]
    dropped = steps(kernel, training=True)
    assert dropped.unique().tolist() == [0, 1.75]
    assert (dropped == 0).float().mean() == pytest.approx(0.5, abs=0.03)


def test_random_and_geometric_taps_have_the_papers_scale():
    assert kernel_init.random_kernel(64, 512).std() == pytest.approx(0.002, rel=0.02)
    channel, tap = numpy.ogrid[:64, :512]
    noise = kernel_init.geometric_kernel(64, 512).numpy() / numpy.exp(-(tap / 512) * 32 ** (channel / 64))
    for part in (noise[:8, :128], noise[:8, -128:], noise[-8:, :128], noise[-8:, -128:]):
        assert part.std() == pytest.approx(0.02, rel=0.1)


def test_state_space_taps_are_the_impulse_response_of_the_recurrence():
    torch.manual_seed(1)
    kernel = kernel_init.ssm_kernel(4, 60)
    torch.manual_seed(1)
    step = torch.empty(4, 1).uniform_(math.log(1e-3), math.log(1e-1)).exp().double()
    readout = torch.cat([torch.randn(4, 1, dtype=torch.complex64) for _ in range(32)], dim=1)
    poles = -0.5 + 1j * math.pi * torch.arange(32).double()
    state, response = (torch.exp(step * poles) - 1) / poles, []
    for _ in range(60):
        response.append(2 * (readout * state).sum(1).real)
        state = state * torch.exp(step * poles)
    assert relative_error(kernel, torch.stack(response, 1)) < 1e-5


def test_warns_only_when_squash_kills_nearly_every_tap():
    with pytest.warns(UserWarning, match="`squash`=0.01 leaves under 1%"):
        LongConvModel(tiny_config(hidden_size=256, kernel_init="random", squash=0.01))
    with warnings.catch_warnings(action="error"):
        LongConvModel(tiny_config(hidden_size=256, kernel_init="random", squash=0.004))  # the paper's sparsest


@pytest.mark.parametrize("init", kernel_init.KERNEL_INITS)
def test_layer_convolves_with_its_regularised_kernels(init):
    config = tiny_config(kernel_init=init, kernel_dropout=0.3, smooth_width=1, squash=0.0005, bidirectional=True)
    layer = LongConv(6, config).eval()
    u, gate = torch.randn(2, 2, 25, 6)
    expected = definition(
        u.mT, regularize(layer.kernel, config), layer.skip, regularize(layer.future_kernel, config), gate.mT
    )
    assert relative_error(layer(u, in_gate=gate), expected.mT) < 1e-5


def test_smooth_then_squash_matches_the_authors_block():
    weights = load_file(reference_file("s4_block_smooth.weights.safetensors"))
    expected = load_file(reference_file("s4_block_smooth.expected.safetensors"))
    copies, width, taps = weights["kernel.kernel"].shape
    layer = LongConv(copies * width, tiny_config(kernel_length=taps, smooth_width=3, squash=0.003))
    layer.load_state_dict({"kernel": weights["kernel.kernel"].flatten(0, 1), "skip": weights["D"].flatten()})
    hidden = functional.gelu(layer(expected["input"].repeat(1, 1, copies)))
    output = functional.linear(hidden, weights["output_linear.0.weight"], weights["output_linear.0.bias"])
    assert_close(functional.glu(output), expected["output"])


@torch.no_grad()
def test_the_last_future_tap_never_wraps_round_to_the_start():
    conv = LongConv(2, tiny_config(kernel_length=4, bidirectional=True, squash=0))
    conv.future_kernel.fill_(1)
    for length in range(5, 130):  # some of these, with the taps, just fill a transform
        impulse = torch.zeros(1, length, 2)
        impulse[:, 0] = 1
        assert conv(impulse)[:, 4:].abs().max() < 1e-5
