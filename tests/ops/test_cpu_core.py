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
    [(8192, 128, True, True), (8192, 128, False, False), (4096, 9, False, True), (4096, 128, True, False)],
)
def test_lanes_hold_times_for_long_dense_rows_and_for_few_channels(length, channels, rows_are_dense, along_time):
    assert planner.choose(2 * length, channels, 16, rows_are_dense).along_time == along_time


@pytest.mark.parametrize(("shape", "picked"), [((256, 3, 100), "torch"), ((256, 4, 100), "cpu"), ((2, 1, 100), "cpu")])
def test_auto_leaves_many_short_rows_of_few_channels_to_torch(shape, picked):
    operands = random_operands(*shape)
    results = {backend: long_conv(**operands, backend=backend) for backend in ("auto", "cpu", "torch")}
    assert [name for name in ("cpu", "torch") if torch.equal(results[name], results["auto"])] == [picked]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("channels", "length", "taps", "future_taps"),
    [(19, 70, 3, 2), (3, 700, 7, 1), (33, 601, 1, 7), (9, 5000, 20, 33), (2, 9001, 100, 1), (17, 4099, 1, 9)],
)
def test_direct_sums_and_overlap_save(cpu_conv, channels, length, taps, future_taps, dense):
    operands = random_operands(2, channels, length, taps, future_taps)
    operands = {name: x.contiguous() if dense else x for name, x in operands.items()}
    assert_matches_float64_fft(cpu_conv, operands)
    assert_matches_float64_fft(cpu_conv, {name: operands[name].bfloat16() for name in ("u", "k")})


@pytest.mark.parametrize(("taps", "future_taps"), [(1, 1), (4, 3), (13, 2), (9, 7), (31, 1), (2, 30)])
def test_ungated_direct_sums_in_place_stay_within_each_span(cpu_conv, taps, future_taps):
    operands = random_operands(2, 35, 333, taps, future_taps)
    operands = {name: operands[name] for name in ("u", "k", "skip", "k_future")}
    assert_matches_float64_fft(cpu_conv, operands)
    spans, steps = torch.tensor([[7, 333], [0, 200]]), torch.arange(333)
    real = ((steps >= spans[:, :1]) & (steps < spans[:, 1:]))[:, None]
    expected = long_conv(**operands | {"u": operands["u"] * real}, backend="torch") * real
    operands["u"].masked_fill_(~real, torch.nan)
    assert relative_error(long_conv(**operands, spans=spans, backend="cpu"), expected) < 1e-5


@pytest.mark.parametrize(
    "wanted", [["u", "k", "skip", "k_future", "in_gate", "out_gate"], ["out_gate"], ["in_gate"], ["k"]]
)
def test_long_channels_last_rows_are_staged(cpu_conv, set_threads, monkeypatch, wanted):
    monkeypatch.setattr(planner, "_SHORTEST_STAGED_ROW", 8192)
    set_threads(2)
    operands = random_operands(2, 37, 8200, future_taps=500)
    assert planner.make_plan(planner.Problem(2, 37, 8200, 8200, 500, False, True), 8, 2).staged
    actual, expected = (
        values_and_gradients(
            lambda conv=conv, **x: conv(**operands | x), {name: operands[name] for name in wanted}, operands["u"]
        )
        for conv in (cpu_conv, functools.partial(long_conv, backend="torch"))
    )
    assert all(relative_error(actual[name], expected[name]) < 1e-5 for name in expected)


def test_a_staged_row_does_not_wrap_around_when_the_future_reaches_further(cpu_conv, set_threads, monkeypatch):
    monkeypatch.setattr(planner, "_SHORTEST_STAGED_ROW", 8192)
    set_threads(2)
    assert planner.make_plan(planner.Problem(1, 32, 8192, 20, 8000, False, False), 8, 2).staged
    assert_matches_float64_fft(cpu_conv, random_operands(1, 32, 8192, taps=20, future_taps=8000))


@pytest.mark.parametrize("taps", [8, 256])
def test_the_workspace_of_a_short_kernel_does_not_grow_with_the_length(taps):
    short, long = (planner.make_plan(planner.Problem(4, 256, n, taps, 0, False, False), 8, 2) for n in (2**14, 2**20))
    assert short.factors == long.factors
    assert (long.factors.size == 0) == (taps == 8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("live", [0, 1, 5, 100, 399])
def test_a_tail_of_zeros_is_left_out_but_still_gets_gradients(cpu_conv, live, dtype):
    operands = random_operands(2, 3, 400, dtype=dtype)
    operands["k"][:, live:] = operands["k"][::2, live // 2 :] = operands["k_future"][:, 2:] = -0.0
    assert_matches_float64_fft(cpu_conv, operands)
    assert_matches_float64_fft(cpu_conv, {name: operands[name] for name in ("u", "k")})
    short = {"k": operands["k"][:, : max(1, live)], "k_future": operands["k_future"][:, :2]}
    assert torch.equal(cpu_conv(**operands), cpu_conv(**operands | short))


@pytest.mark.parametrize("taps", [3, 50, 40_000])
def test_results_that_span_huge_pages(taps):
    operands = random_operands(2, 24, 40_000, taps)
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
