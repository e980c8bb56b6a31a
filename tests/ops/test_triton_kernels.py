"""What the Triton kernels promise beyond the operator's contract."""

import collections

import numpy
import pytest
import torch

from flashbutterfly import MAX_LENGTH, long_conv
from flashbutterfly.triton import planner
from support.models import gradients, tiny_model, tokens
from support.numerics import assert_matches_float64_fft, random_operands, relative_error
from support.triton import A100_SHARED_BYTES, needs_gpu, needs_interpreter, needs_triton

pytestmark = needs_triton


def use_plans(monkeypatch, shared_bytes=A100_SHARED_BYTES, **options):
    make_plan = planner.make_plan
    monkeypatch.setattr(planner, "make_plan", lambda problem, _: make_plan(problem, shared_bytes, **options))


def test_16k_with_no_torch_fft(triton_conv, monkeypatch):
    def without_fft(**operands):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "fft", None)
            y = triton_conv(**operands)
            torch.autograd.grad(y, list(operands.values()), y, retain_graph=True)
        return y

    without_fft.tolerance = triton_conv.tolerance
    assert_matches_float64_fft(without_fft, {"u": torch.randn(1, 1, 16384), "k": torch.randn(1, 16384)})


@pytest.mark.parametrize("block_size", [2, 4, 32, 64, 256])
def test_any_block_size(triton_conv, monkeypatch, block_size):
    use_plans(monkeypatch, block_size=block_size)
    u, k = torch.randn(1, 2, 512), torch.randn(2, 512)
    assert relative_error(triton_conv(u, k), long_conv(u.double(), k.double())) < 1e-4


@pytest.mark.parametrize("channels", [1, 2])
def test_outer_passes_of_several_stages(triton_conv, monkeypatch, channels):
    """A small chip makes a short input take the plan of a very long one."""
    use_plans(monkeypatch, shared_bytes=2048 * channels, block_size=4)
    u, k = torch.randn(1, 4096, channels).mT, torch.randn(channels, 4096)
    assert relative_error(triton_conv(u, k), long_conv(u.double(), k.double())) < 1e-5


def test_programs_that_sum_several_batch_entries(triton_conv, monkeypatch):
    monkeypatch.setattr("flashbutterfly.triton.passes._BUSY_PROGRAMS", 2)
    assert_matches_float64_fft(triton_conv, random_operands(5, 2, 16))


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


def test_tf32_trades_accuracy_only_when_allowed(triton_conv):
    u, k = torch.randn(1, 2, 256), torch.randn(2, 256)
    torch.set_float32_matmul_precision("high")
    try:
        assert 1e-5 < relative_error(triton_conv(u, k), long_conv(u.double(), k.double())) < 2e-3
    finally:
        torch.set_float32_matmul_precision("highest")


def test_whole_model_agrees_with_the_cpu(triton_conv):
    model, ids = tiny_model(conv_backend="triton"), tokens(2, 40)
    actual = gradients(model, input_ids=ids, labels=ids)
    model.config.conv_backend = "auto"
    assert relative_error(actual, gradients(model.cpu(), input_ids=ids.cpu(), labels=ids.cpu())) < 1e-5


@needs_gpu
@pytest.mark.parametrize("length", [2**17, 2**20, MAX_LENGTH])
def test_millions_of_points(triton_conv, length):
    assert_matches_float64_fft(triton_conv, {"u": torch.randn(1, 1, length), "k": torch.randn(1, length)})


@pytest.fixture
def accesses(monkeypatch):
    """The addresses that each load and store of the interpreter touches."""
    from triton.runtime import interpreter

    log = collections.defaultdict(list)
    for kind, mask_index in (("load", 0), ("store", 1)):
        original = getattr(interpreter.InterpreterBuilder, f"create_masked_{kind}")

        def spy(builder, pointers, *rest, original=original, kind=kind, mask_index=mask_index, **options):
            mask = numpy.broadcast_to(rest[mask_index].data, pointers.data.shape)
            log[kind].append((pointers.data[mask], pointers.get_element_ty().primitive_bitwidth // 8))
            return original(builder, pointers, *rest, **options)

        monkeypatch.setattr(interpreter.InterpreterBuilder, f"create_masked_{kind}", spy)
    return log


@needs_interpreter
@pytest.mark.parametrize(("length", "passes"), [(4096, 1), (8192, 3)])
def test_the_signal_is_read_and_written_once_a_pass(triton_conv, accesses, length, passes):
    def values_moved(batch):
        accesses.clear()
        triton_conv(torch.randn(batch, 1, length).half(), torch.randn(1, length))
        return numpy.array([sum(len(at) for at, width in accesses[kind] if width == 2) for kind in ("load", "store")])

    loads, stores = (values_moved(2) - values_moved(1)) / length  # what one more row costs
    complex_trips, kernel_spectrum = 2 * (passes - 1), 2
    assert (loads, stores) == (1 + complex_trips + kernel_spectrum, 1 + complex_trips)


@needs_interpreter
@pytest.mark.parametrize(("length", "channels"), [(128, 32), (8192, 8)])
def test_channels_last_uses_whole_sectors(triton_conv, accesses, length, channels):
    u = torch.randn(1, length, channels).mT
    triton_conv(u, torch.randn(channels, length))
    of_u = [at for at, _ in accesses["load"] if len(at) and 0 <= int(at[0]) - u.data_ptr() < u.nbytes]
    assert sum(len(numpy.unique(at // 32)) for at in of_u) * 32 == u.nbytes
