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
    for size in sorted({math.prod(planner.factorise(points, lanes=8).radices) for points in range(1, 8192, 8)}):
        assert_matches_float64_fft(cpu_conv, random_operands(1, 3, size))


@pytest.mark.parametrize("chunk_bytes", [1, 2 << 10, 8 << 10])
def test_smaller_cache_picks_smaller_chunks_and_the_same_result(cpu_conv, monkeypatch, chunk_bytes):
    small, usual = planner.factorise(6000, 8, chunk_bytes), planner.factorise(6000, 8, 1 << 20)
    assert small.outer_levels > usual.outer_levels
    assert 64 * math.prod(small.radices[small.outer_levels :]) <= max(chunk_bytes, 64 * 8)
    monkeypatch.setattr(planner, "factorise", functools.partial(planner.factorise, chunk_bytes=chunk_bytes))
    assert_matches_float64_fft(cpu_conv, random_operands(2, 5, 3000))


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
