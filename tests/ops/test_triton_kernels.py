"""What the Triton kernels promise beyond the operator's contract."""

import collections
import math

import numpy
import pytest
import torch

from flashbutterfly import MAX_LENGTH, long_conv
from flashbutterfly.operands import Operands, empty_gradients
from flashbutterfly.triton import planner
from support.numerics import assert_matches_float64_fft, random_operands, relative_error, values_and_gradients
from support.triton import DEVICE, needs_gpu, needs_interpreter, needs_triton

pytestmark = needs_triton


def test_16k_with_no_torch_fft(triton_conv, monkeypatch):
    def without_fft(**operands):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "fft", None)
            y = triton_conv(**operands)
            torch.autograd.grad(y, list(operands.values()), y, retain_graph=True)
        return y

    without_fft.tolerance = triton_conv.tolerance
    assert_matches_float64_fft(without_fft, {"u": torch.randn(1, 1, 16384), "k": torch.randn(1, 16384)})


@pytest.mark.parametrize("length", [512, 1024, 2048, 4096, 8192])
def test_every_tile_in_float16(triton_conv, length):
    operands = random_operands(3, 1, length, dtype=torch.float16)
    assert_matches_float64_fft(triton_conv, {name: x.flatten().view(x.shape) for name, x in operands.items()})


@pytest.mark.parametrize(("length", "taps"), [(2048, 2048), (4096, 4096), (5000, 600)])
def test_the_larger_float32_tiles_of_an_h100(triton_conv, monkeypatch, length, taps):
    if DEVICE == "cpu":
        monkeypatch.setattr("flashbutterfly.triton.guard.current_capability", lambda: 90)
    operands = random_operands(2, 1, length, taps)
    assert planner.choose(Operands(**operands), False, 90).inner.values == (4096 if length == 4096 else 2048)
    assert_matches_float64_fft(triton_conv, operands)


@pytest.mark.parametrize(("largest_radix", "channels", "radices"), [(2, 1, (2, 2, 2)), (4, 8, (2, 4)), (64, 2, (32,))])
def test_outer_passes_of_long_plans(triton_conv, monkeypatch, largest_radix, channels, radices):
    """Small limits make a short input take the plan of a very long one."""
    monkeypatch.setattr(planner, "_LARGEST_RADIX", largest_radix)
    monkeypatch.setattr(planner, "make_plan", lambda problem: planner.in_passes(problem, length, 256))
    length = 256 * math.prod(radices)
    operands = random_operands(1, channels, length - 3)
    assert planner.choose(Operands(**operands), False, 0).radices == radices
    assert_matches_float64_fft(triton_conv, operands)


@pytest.mark.parametrize(("taps", "future_taps"), [(64, None), (17, 40), (250, 1)])
@pytest.mark.parametrize("length", [4096, 4099])
def test_overlap_save(triton_conv, length, taps, future_taps):
    operands = random_operands(2, 1, length, taps, future_taps)
    operands = {name: x.flatten().view(x.shape) for name, x in operands.items() if future_taps or name != "k_future"}
    assert planner.choose(Operands(**{"k_future": None} | operands), True, 0).margins
    assert_matches_float64_fft(triton_conv, operands)


@pytest.mark.parametrize(("taps", "future_taps"), [(1, 7), (7, 1), (3, 2)])
@pytest.mark.parametrize(("channels", "length"), [(2, 600), (33, 70), (9, 2)])
def test_few_taps(triton_conv, channels, length, taps, future_taps):
    assert_matches_float64_fft(triton_conv, random_operands(2, channels, length, taps, future_taps))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=["in-the-cache", "in-registers"])
def test_programs_that_sum_several_batch_entries(triton_conv, dtype):
    assert_matches_float64_fft(triton_conv, random_operands(5, 2, 16, dtype=dtype))


@pytest.mark.parametrize("taps", [3, 16], ids=["few-taps", "transform"])
def test_more_partial_sums_than_a_tile_holds(triton_conv, monkeypatch, taps):
    monkeypatch.setattr("flashbutterfly.triton.passes.BUSY_PROGRAMS", 4096)
    monkeypatch.setattr("flashbutterfly.triton.few_taps._SUMMED_TILE", (4, 2))
    assert_matches_float64_fft(triton_conv, random_operands(5, 1, 16, taps))


def test_float16_holds_the_largest_spectra(triton_conv):
    """Each channel's values all add up at one frequency, going back too."""
    wave = torch.cos(torch.pi / 2 * torch.arange(4096) / 4096).expand(1, 1, -1)
    operands, dy = {"u": 255 * wave.sign().half(), "k": wave[0] / 4096}, 255 * wave.half()
    actual = values_and_gradients(triton_conv, operands, dy)
    exact = values_and_gradients(long_conv, {name: x.double() for name, x in operands.items()}, dy.double())
    assert all(relative_error(actual[name], exact[name]) < triton_conv.tolerance(torch.float16) for name in exact)


def test_float16_neither_overflows_nor_underflows_at_64k(triton_conv):
    """The first row's spectrum is far above float16's range. The second row is subnormal."""
    u = torch.stack([6e4 - 1e4 * torch.rand(65536), 1e-6 * torch.randn(65536)])[None].half()
    k = torch.stack([1e-5 * torch.rand(65536), 1e3 * torch.randn(65536)])
    for actual, expected in zip(triton_conv(u, k)[0], long_conv(u.double(), k.double())[0], strict=True):
        assert relative_error(actual, expected) < triton_conv.tolerance(torch.float16)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_wide_types_keep_their_range_through_float16_products(triton_conv, dtype, scale):
    operands = random_operands(1, 2, 64, dtype=dtype)
    assert_matches_float64_fft(triton_conv, operands | {"u": scale * operands["u"]})


@pytest.mark.parametrize(("length", "most"), [(1024, 0.025), (4096, 0.012)])
def test_an_outlier_leaks_backwards_no_further_than_the_docs_say(triton_conv, length, most):
    u, k = torch.randn(1, 4, length).bfloat16(), torch.randn(4, length) * torch.exp(-8 * torch.arange(length) / length)
    leaked = triton_conv(u.index_fill(2, torch.tensor(length - 1), 1000), k)
    assert relative_error(leaked[..., :-1], long_conv(u.double(), k.double())[..., :-1]) < most


def test_tf32_trades_accuracy_only_when_allowed(triton_conv):
    u, k = torch.randn(1, 2, 256), torch.randn(2, 256)
    torch.set_float32_matmul_precision("high")
    try:
        assert 1e-5 < relative_error(triton_conv(u, k), long_conv(u.double(), k.double())) < 2e-3
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_gpu
@pytest.mark.parametrize("length", [2**17, 2**20, MAX_LENGTH])
def test_millions_of_points(triton_conv, length):
    assert_matches_float64_fft(triton_conv, {"u": torch.randn(1, 1, length), "k": torch.randn(1, length)})


def within(tensor, accesses):
    return [at for at in accesses if len(at) and 0 <= int(at[0]) - tensor.data_ptr() < tensor.nbytes]


@pytest.fixture
def accesses(monkeypatch):
    """The addresses that each load and store of the interpreter touches."""
    from triton.runtime import interpreter

    log = collections.defaultdict(list)
    for kind, mask_index in (("load", 0), ("store", 1)):
        original = getattr(interpreter.InterpreterBuilder, f"create_masked_{kind}")

        def spy(builder, pointers, *rest, original=original, kind=kind, mask_index=mask_index, **options):
            mask = numpy.broadcast_to(rest[mask_index].data, pointers.data.shape)
            log[kind].append(pointers.data[mask])
            return original(builder, pointers, *rest, **options)

        monkeypatch.setattr(interpreter.InterpreterBuilder, f"create_masked_{kind}", spy)
    return log


@needs_interpreter
@pytest.mark.parametrize(("length", "taps", "reads"), [(1024, 1024, 1), (8192, 8192, 1), (8192, 64, 1.04)])
def test_the_signal_is_read_and_written_once(triton_conv, accesses, length, taps, reads):
    u = torch.randn(2, 1, length).half()
    y = triton_conv(u, torch.randn(1, taps))
    assert u.numel() <= sum(map(len, within(u, accesses["load"]))) <= reads * u.numel()
    assert sum(map(len, within(y, accesses["store"]))) == y.numel()


@needs_interpreter
@pytest.mark.parametrize(("length", "channels"), [(128, 32), (2048, 8)])
def test_channels_last_uses_whole_sectors(triton_conv, accesses, length, channels):
    u = torch.randn(1, length, channels).mT
    triton_conv(u, torch.randn(channels, length))
    assert sum(len(numpy.unique(at // 32)) for at in within(u, accesses["load"])) * 32 == u.nbytes


@pytest.mark.usefixtures("triton_conv")
@pytest.mark.parametrize(
    ("shape", "kinds"),
    [
        ((4, 1, 512, 512), ["one pass", "tile", "shares"]),
        pytest.param((1, 1, 2048, 64), ["window", "tile", "passes", "shares", "one pass"], marks=pytest.mark.costly),
        pytest.param((1, 1, 8200, 8192), ["passes", "tile", "outer"], marks=pytest.mark.costly),
        ((1, 9, 48, 3), ["direct", "tile", "one pass"]),
    ],
)
def test_each_plan_that_tuning_tries_is_right(shape, kinds):
    from flashbutterfly.triton import alternatives, calls, launches, trial

    u = torch.randn(shape[:3]).half()
    operands = Operands(u, torch.randn(shape[1], shape[3]), None, None, u, u)
    for call in (calls.Call(operands, u), calls.Call(operands, u, empty_gradients(operands, [True] * 6))):
        plans = alternatives.alternatives(call, launches.current_capability())
        assert all(any(name.startswith(kind) for name in plans) for kind in kinds), list(plans)
        for plan in plans.values():
            trial.compare_with_torch(call, plan, launches.launch_now, whole=True)
