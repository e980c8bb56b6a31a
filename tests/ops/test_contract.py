"""What every backend promises, against the definition in float64."""

import numpy
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

import flashbutterfly
from support.numerics import exact_values_and_gradients, random_operands, relative_error, values_and_gradients
from support.sparse import with_stride

OPTIONAL = ["skip", "k_future", "in_gate", "out_gate"]
HALVES = [torch.bfloat16, torch.float16]


def spaced_out(tensor):
    """The same values, at an odd offset and with gaps in every dimension."""
    roomy = tensor.new_full([2 * size + 1 for size in tensor.shape], torch.nan)
    return roomy[(slice(1, None, 2),) * tensor.ndim].copy_(tensor)


def reversed_strides(tensor):
    order = tuple(reversed(range(tensor.ndim)))
    return tensor.permute(order).contiguous().permute(order)


def broadcast(dim):
    return lambda tensor: tensor.narrow(min(dim, tensor.ndim - 1), 0, 1).expand_as(tensor)


LAYOUTS = [torch.Tensor.detach, torch.Tensor.contiguous, spaced_out, reversed_strides, *map(broadcast, range(3))]


def assert_matches_definition(conv, operands, grad_y=None):
    u = operands["u"]
    grad_y = torch.randn_like(u) if grad_y is None else grad_y
    actual = values_and_gradients(conv, operands, grad_y)
    expected = exact_values_and_gradients(operands, grad_y)
    for name in expected:
        assert actual[name].dtype == operands.get(name, u).dtype, name
        assert relative_error(actual[name], expected[name]) < conv.tolerance(u.dtype), name


def test_any_shape_stride_and_dtype(conv):
    @settings(max_examples=12 if conv.is_interpreted else 40)
    @given(
        batch=st.integers(1, 3),
        channels=st.integers(3, 35),
        length=st.integers(1, 150),
        taps=st.tuples(st.integers(1, 200), st.integers(1, 200)),
        absent=st.sets(st.sampled_from(OPTIONAL)),
        layouts=st.lists(st.sampled_from(LAYOUTS), min_size=7, max_size=7),
        dtype=st.sampled_from([torch.float32, torch.float32, *HALVES]),
    )
    def check(batch, channels, length, taps, absent, layouts, dtype):
        torch.manual_seed(length)
        operands = random_operands(batch, channels, length, *taps, dtype)
        grad_y = layouts[-1](torch.randn_like(operands["u"]))
        pairs = zip(operands.items(), layouts[:-1], strict=True)
        assert_matches_definition(conv, {name: lay(x) for (name, x), lay in pairs if name not in absent}, grad_y)

    check()


@pytest.mark.parametrize("channels", [1, 2, 16, 17])
@pytest.mark.parametrize(("length", "taps"), [(1, 1), (1, 9), (2, 2), (16, 300), (300, 3), (257, 257)])
def test_edge_shapes(conv, channels, length, taps):
    if conv.is_interpreted and channels in (2, 16):
        pytest.skip("Triton's interpreter is slow, and these widths are special to the C++ core")
    assert_matches_definition(conv, random_operands(2, channels, length, taps))


@pytest.mark.parametrize("backend", ["direct", "torch", "auto"])
def test_float64(backend):
    operands = random_operands(2, 3, 70, dtype=torch.float64)
    grad_y = torch.randn_like(operands["u"])
    actual = values_and_gradients(lambda **x: flashbutterfly.long_conv(**x, backend=backend), operands, grad_y)
    for name, expected in exact_values_and_gradients(operands, grad_y).items():
        assert relative_error(actual[name], expected) < 1e-13, name


@pytest.mark.parametrize("dtype", HALVES)
def test_half_signals_with_float32_weights_at_length_1000(conv, dtype):
    operands = random_operands(1, 4, 1000)
    halves = {name: tensor.to(dtype) for name, tensor in operands.items() if tensor.ndim == 3}
    assert_matches_definition(conv, operands | halves)


@pytest.mark.parametrize("u_dtype", [torch.float32, torch.bfloat16])
def test_autocast_takes_mixed_dtypes_and_keeps_the_precision_of_u(conv, u_dtype):
    operands = random_operands(2, 4, 100)
    mixed = operands | {"u": operands["u"].to(u_dtype), "in_gate": operands["in_gate"].bfloat16()}
    with torch.autocast(mixed["u"].device.type, torch.bfloat16):
        y = conv(**mixed)
    expected = exact_values_and_gradients(mixed, y)["y"]
    assert y.dtype == u_dtype
    assert relative_error(y, expected) < conv.tolerance(u_dtype)


@pytest.mark.parametrize("length", [1000, 2048, 8193, 8760, 65536])
def test_long_inputs_with_all_gradients(fft_conv, length):
    if fft_conv.is_interpreted and length > 10_000:
        pytest.skip("takes minutes in Triton's interpreter")
    taps = sorted({0, 1, length // 2, length - 2, length - 1, *torch.randint(length, (12,)).tolist()})
    operands = random_operands(*((1, 1) if fft_conv.is_interpreted else (2, 3)), length)
    for name in ("k", "k_future"):
        operands[name] *= torch.zeros(length).index_fill(0, torch.tensor(taps), 1)
    grad_y = torch.randn_like(operands["u"])
    actual = values_and_gradients(fft_conv, operands, grad_y)
    for name, expected in exact_values_and_gradients(operands, grad_y, taps).items():
        index = taps if name in ("k", "k_future") else slice(None)
        assert relative_error(actual[name][..., index], expected[..., index]) < fft_conv.tolerance(), name


@pytest.mark.parametrize("length", [8193, 8760])
def test_long_dense_kernel_against_numpy(conv, length):
    u, k = torch.randn(1, 1, length), torch.randn(1, length)
    expected = numpy.convolve(u[0, 0].double().cpu().numpy(), k[0].double().cpu().numpy())[:length]
    assert relative_error(conv(u, k)[0, 0], torch.from_numpy(expected)) < conv.tolerance()


@pytest.mark.parametrize("length", [1, 2, 7, 16, 33, 130])
def test_impulse_shows_the_lags_of_each_kernel(conv, length):
    k, k_future = 1 + torch.arange(length)[None] / length, -1 - torch.arange(length)[None] / length
    for time in {0, length // 2, length - 1}:
        impulse = torch.zeros(1, 1, length).index_fill(2, torch.tensor(time), 1)
        after, before = k[0, : length - time], k_future[0, :time].flip(0)
        causal, both = conv(impulse, k)[0, 0], conv(impulse, k, k_future=k_future)[0, 0]
        torch.testing.assert_close(causal, torch.cat([0 * before, after]), atol=1e-5, rtol=0)
        torch.testing.assert_close(both, torch.cat([before, after]), atol=1e-5, rtol=0)


def test_a_huge_later_value_moves_earlier_outputs_by_rounding_at_most(conv):
    u, k = torch.randn(1, 2, 200), torch.randn(2, 200)
    spiked = u.index_fill(2, torch.tensor(150), 1e6)
    drift = (conv(spiked, k) - conv(u, k))[..., :150].abs().max()
    assert drift <= (0 if conv.backend == "direct" else 1e6 * conv.tolerance())


@pytest.mark.filterwarnings("ignore::RuntimeWarning:triton.runtime.interpreter")
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float32, *HALVES])
def test_nan_stays_in_its_row(conv, poison, dtype):
    operands = random_operands(3, 18, 40, dtype=dtype)
    clean = conv(**operands)
    operands["u"][1, 5, 7] = poison
    y = conv(**operands)
    assert not y[1, 5].isfinite().all()
    y[1, 5] = clean[1, 5]
    assert torch.equal(y, clean)


@pytest.mark.parametrize("shape", [(0, 3, 5), (2, 0, 5)])
def test_empty_input(conv, shape):
    operands = random_operands(*shape)
    results = values_and_gradients(conv, operands, torch.randn(shape))
    assert results.pop("y").shape == shape
    for name, grad in results.items():
        assert torch.equal(grad, torch.zeros_like(operands[name])), name


@pytest.mark.parametrize("taps", [3, 30])
@pytest.mark.parametrize("name", ["u", "k", *OPTIONAL])
def test_one_gradient_alone(conv, name, taps):
    operands = random_operands(2, 5, 30, taps)
    grad_y = torch.randn_like(operands["u"])
    actual = values_and_gradients(lambda **leaf: conv(**operands | leaf), {name: operands[name]}, grad_y)
    assert relative_error(actual[name], exact_values_and_gradients(operands, grad_y)[name]) < conv.tolerance()


def test_result_keeps_a_channels_last_layout(conv):
    u, k = torch.randn(2, 9, 15).mT, torch.randn(5, 9)
    assert conv(u[:, :5], k).mT.is_contiguous()
    assert conv(u[:, :5].contiguous(), k).is_contiguous()
    assert conv(torch.randn(2, 1, 9).expand(2, 5, 9), k).is_contiguous()


@pytest.mark.parametrize("spans", [None, [[0, 16], [2, 9]]])
def test_channels_lie_first_in_the_results_only_on_request(conv, spans):
    operands = random_operands(2, 3, 16)
    operands |= {name: x.transpose(0, 1).contiguous().transpose(0, 1) for name, x in operands.items() if x.ndim == 3}
    options, grad_y = {"spans": torch.tensor(spans)} if spans else {}, torch.randn_like(operands["u"])
    usual = values_and_gradients(lambda **x: conv(**x, **options), operands, grad_y)
    kept = values_and_gradients(lambda **x: conv(**x, **options, keep_layout=True), operands, grad_y)
    assert usual["y"].is_contiguous()
    for name in ["y"] if conv.backend == "direct" else ["y", "u", "in_gate", "out_gate"]:
        assert kept[name].transpose(0, 1).is_contiguous(), name
    torch.testing.assert_close(kept, usual)


@pytest.mark.parametrize("dim", range(3))
@pytest.mark.parametrize("stride", [2**30 + 32, 2**31 + 32], ids=["twice-the-stride", "the-stride"])
def test_offsets_past_32_bits(fft_conv, dim, stride):
    u, k = torch.randn(3, 3, 3).half(), torch.randn(3, 3)
    assert relative_error(fft_conv(with_stride(u, dim, stride), k), fft_conv(u, k)) < fft_conv.tolerance(u.dtype)


def test_lazily_negated_views_keep_their_sign(conv):
    u = torch.randn(2, 3, 20, dtype=torch.complex64).conj().imag
    k = torch.randn(3, 20)
    assert u.is_neg()
    torch.testing.assert_close(conv(u, k), conv(u.resolve_neg(), k))


def test_backward_stores_the_operands_and_nothing_else(fft_conv):
    operands = {name: tensor.requires_grad_() for name, tensor in random_operands(2, 3, 50).items()}
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.data_ptr()), lambda _: None):
        fft_conv(**operands)
    assert sorted(saved) == sorted(tensor.data_ptr() for tensor in operands.values())


def test_gradients_are_right_under_a_dispatch_mode(conv):
    operands = random_operands(1, 2, 16)
    with FlopCounterMode(display=False):
        actual = values_and_gradients(conv, operands, operands["u"])
    for name, expected in values_and_gradients(conv, operands, operands["u"]).items():
        assert relative_error(actual[name], expected) < 1e-6, name
