"""The C++ core's plans, arithmetic and addressing."""

import functools
import math
import platform
from pathlib import Path

import pytest
import torch

from flashbutterfly import MAX_LENGTH, BackendUnavailableError, cpu, long_conv
from flashbutterfly.cpu import planner
from support.numerics import (
    assert_matches_float64_fft,
    definition,
    random_operands,
    relative_error,
    values_and_gradients,
)

pytestmark = pytest.mark.skipif(bool(cpu.why_unavailable()), reason=str(cpu.why_unavailable()))


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="reads Linux's list of processor flags")
def test_every_instruction_set_of_this_processor_is_offered():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": {"avx512f", "avx512dq", "avx512bw", "avx512vl"}, "avx2": {"avx2", "fma"}, "neon": {"asimd"}}
    assert cpu.instruction_sets() == (*(name for name, needed in needs.items() if needed <= flags), "portable")


def test_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("FLASHBUTTERFLY_ISA", "neon" if platform.machine() == "x86_64" else "avx2")
    with pytest.raises(BackendUnavailableError, match="FLASHBUTTERFLY_ISA"):
        long_conv(**random_operands(1, 2, 4), backend="cpu")


def test_every_transform_size_up_to_4096(cpu_conv):
    for size in sorted({planner.across_channels(points, lanes=8).size for points in range(1, 8192, 8)}):
        assert_matches_float64_fft(cpu_conv, random_operands(1, 3, size))


@pytest.mark.parametrize("chunk_bytes", [1, 2 << 10, 8 << 10])
def test_smaller_cache_picks_smaller_chunks_and_the_same_result(cpu_conv, monkeypatch, chunk_bytes):
    small, usual = planner.across_channels(6000, 8, chunk_bytes), planner.across_channels(6000, 8, 1 << 20)
    assert small.outer_levels > usual.outer_levels
    assert 64 * math.prod(small.radices[small.outer_levels :]) <= max(chunk_bytes, 64 * 8)
    in_small_chunks = functools.partial(planner.across_channels, chunk_bytes=chunk_bytes)
    monkeypatch.setattr(planner, "across_channels", in_small_chunks)
    assert_matches_float64_fft(cpu_conv, random_operands(2, 5, 3000))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("length", "taps"), [(512, 512), (700, 700), (2000, 30), (1000, 3000)])
def test_dense_rows_of_several_tiles(cpu_conv, length, taps, dtype):
    operands = {name: x.contiguous() for name, x in random_operands(2, 3, length, taps, dtype=dtype).items()}
    assert_matches_float64_fft(cpu_conv, operands)
    assert_matches_float64_fft(cpu_conv, {name: operands[name] for name in ("u", "k")})


@pytest.mark.parametrize(
    ("length", "channels", "rows_are_dense", "along_time"),
    [(4096, 128, True, True), (4096, 128, False, False), (4096, 9, False, True), (16, 128, True, False)],
)
def test_lanes_hold_times_for_long_dense_rows_and_for_few_channels(length, channels, rows_are_dense, along_time):
    assert planner.choose(2 * length, channels, 16, rows_are_dense).along_time == along_time


@pytest.mark.parametrize(("shape", "picked"), [((256, 3, 100), "torch"), ((256, 4, 100), "cpu"), ((2, 1, 100), "cpu")])
def test_auto_leaves_many_short_rows_of_few_channels_to_torch(shape, picked):
    operands = random_operands(*shape)
    results = {backend: long_conv(**operands, backend=backend) for backend in ("auto", "cpu", "torch")}
    assert [name for name in ("cpu", "torch") if torch.equal(results[name], results["auto"])] == [picked]


def test_results_that_span_huge_pages():
    operands = random_operands(2, 24, 40_000, taps=50)
    actual, expected = (
        values_and_gradients(functools.partial(long_conv, backend=backend), operands, operands["u"])
        for backend in ("cpu", "torch")
    )
    assert all(relative_error(actual[name], expected[name]) < 1e-5 for name in expected)


@pytest.mark.parametrize("threads", [2, 3, 7])
@pytest.mark.parametrize("shape", [(7, 3, 600), (1, 70, 600), (5, 37, 600)])
def test_any_thread_count_is_right_and_repeats_its_bits(cpu_conv, set_threads, threads, shape):
    set_threads(threads)
    operands = random_operands(*shape)
    assert_matches_float64_fft(cpu_conv, operands)
    first, second = (values_and_gradients(cpu_conv, operands, operands["u"]) for _ in range(2))
    assert all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("length", [2**22, pytest.param(MAX_LENGTH, marks=pytest.mark.slow)])
def test_millions_of_points(length):
    u, k, taps = torch.randn(1, 1, length), torch.zeros(1, length), [0, 12345, length // 2 + 1, length - 1]
    k[0, taps] = torch.randn(len(taps))
    assert relative_error(long_conv(u, k, backend="cpu"), definition(u.double(), k.double(), taps=taps)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_conversions_round_as_torch_does(cpu_conv, dtype):
    """Every half value goes in as the output gate, and its product with the float32 result comes out rounded."""
    every_value = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype).view(-1, 16, 1)
    ones = torch.ones_like(every_value)
    for scale in (1.0, 1.5, 0.3, 1e-3, 300.0):
        k = torch.full((16, 1), scale)
        z = cpu_conv(ones.float(), k)
        y = cpu_conv(ones, k, out_gate=every_value)
        torch.testing.assert_close(y, (z * every_value.float()).to(dtype), atol=0, rtol=0, equal_nan=True)
