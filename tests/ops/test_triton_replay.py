"""Repeated calls, which skip the planning and launch their binaries directly."""

import ctypes
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils import _pytree as pytree

from flashbutterfly import BackendUnavailableError, long_conv
from flashbutterfly.butterfly import block_product
from support.numerics import assert_matches_float64_fft, random_operands, relative_error
from support.processes import run_python
from support.triton import DEVICE, needs_interpreter, needs_triton

pytestmark = needs_triton


def at_address(address, like):
    span = 1 + sum((size - 1) * stride for size, stride in zip(like.shape, like.stride(), strict=True))
    memory = (ctypes.c_char * (span * like.itemsize)).from_address(address.data_ptr())
    return torch.frombuffer(memory, dtype=like.dtype).as_strided(like.shape, like.stride())


def rebuilt(value, first):
    if isinstance(first, tuple):
        items = list(map(rebuilt, value, first))
        return first._make(items) if hasattr(first, "_make") else tuple(items)
    return at_address(value, first) if isinstance(first, torch.Tensor) else value


@pytest.fixture
def plannings(monkeypatch):
    """Counts the calls that are planned. With no GPU, a binary is the interpreter, run on the launcher's addresses."""
    from flashbutterfly.triton import guard, launches, replay

    def launch_now(kernel, programs, arguments):
        launches.launch_now(kernel, programs, arguments)
        first = pytree.tree_map_only(torch.Tensor, lambda x: x.new_empty_strided(x.shape, x.stride()), arguments)

        def run(programs, *rest):
            values = zip(kernel.arg_names, rest[8:], strict=True)
            launches.launch_now(kernel, programs, {name: rebuilt(value, first[name]) for name, value in values})

        return types.SimpleNamespace(run=run, function=None, packed_metadata=None)

    if DEVICE == "cpu":
        monkeypatch.setattr(guard, "launch_now", launch_now)
        monkeypatch.setattr(replay, "driver", mock.Mock())
    monkeypatch.setattr(guard, "_run_and_record", spy := mock.Mock(wraps=guard._run_and_record))
    return spy


@pytest.mark.parametrize(
    ("channels", "length", "taps", "dtype"),
    [
        (9, 30, 3, torch.float32),
        (9, 30, 30, torch.float16),
        (1, 2048, 2048, torch.float32),
        (1, 3000, 9, torch.float16),
    ],
    ids=["few-taps", "staged", "outer-passes", "windows"],
)
def test_a_repeated_call_is_not_planned_and_is_right_on_new_tensors(
    triton_conv, plannings, channels, length, taps, dtype
):
    for _ in range(2):
        assert_matches_float64_fft(triton_conv, random_operands(2, channels, length, taps, dtype=dtype))
        assert plannings.call_count == 2  # forward and backward


def test_a_tensor_that_was_passed_twice_need_not_be_again(triton_conv, plannings):
    (u, gate), k = torch.randn(2, 1, 2, 32), torch.randn(2, 32)
    triton_conv(u, k, in_gate=u)
    with ThreadPoolExecutor(1) as other_thread:
        y = other_thread.submit(triton_conv, u, k, in_gate=gate).result()
    assert relative_error(y, long_conv(u, k, in_gate=gate, backend="direct")) < 1e-5
    assert plannings.call_count == 1


def test_any_change_that_a_binary_may_depend_on_is_planned_anew(triton_conv, plannings):
    rows, k = torch.randn(2, 2, 64), torch.randn(2, 16)
    inputs = rows[..., :16], rows[..., 1:17], rows[..., :32:2], rows[:1, :, :16], rows.half()[..., :16]
    for count, u in enumerate(inputs, 1):
        assert relative_error(triton_conv(u, k), long_conv(u, k, backend="direct")) < triton_conv.tolerance(u.dtype)
        assert plannings.call_count == count
    torch.set_float32_matmul_precision("high")
    try:
        triton_conv(inputs[0], k)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert plannings.call_count == len(inputs) + 1


@pytest.mark.usefixtures("triton_conv")
def test_the_butterfly_product_is_replayed_too(plannings):
    for _ in range(2):
        blocks, x = torch.randn(2, 1, 3, 1, 4), torch.randn(5, 2, 1, 4, 1)
        assert relative_error(*(block_product(blocks, x, backend=name) for name in ("triton", "torch"))) < 1e-5
    assert plannings.call_count == 1


@pytest.mark.usefixtures("plannings")
def test_a_launcher_that_refuses_a_replay_is_a_failure_of_the_plan(triton_conv, monkeypatch):
    u, k = torch.randn(1, 1, 16), torch.randn(1, 3)
    triton_conv(u, k)
    monkeypatch.setattr("flashbutterfly.triton.replay.Replay.run", mock.Mock(side_effect=TypeError("takes 9")))
    with pytest.raises(BackendUnavailableError, match="takes 9"):
        triton_conv(u, k)


@pytest.mark.costly
@needs_interpreter
def test_the_real_launcher_gets_from_a_replay_what_it_got_from_triton():
    script = """
        import os, sys
        del os.environ["TRITON_INTERPRET"]
        sys.path.append(sys.argv[1])
        import torch
        from torch.utils._pytree import tree_leaves
        from triton.backends.nvidia.driver import CudaLauncher
        from flashbutterfly import long_conv
        from triton_host import idle_gpu

        u, k, seen, launch = torch.ones(2, 8, 32).half(), torch.ones(8, 32), [], CudaLauncher.__call__

        def spy(launcher, *arguments):
            known = {u.data_ptr(): "u", k.data_ptr(): "k"}
            leaves = tree_leaves(arguments[:6] + arguments[9:])  # between them are the profiler's hooks
            seen.append([known.get(x.data_ptr(), "buffer") if hasattr(x, "data_ptr") else x for x in leaves])
            launch(launcher, *arguments)

        CudaLauncher.__call__ = spy
        with idle_gpu() as launches:
            for _ in range(2):
                long_conv(u, k, backend="triton")
        print(launches.value, seen[:3] == seen[3:])
    """
    assert run_python(script, Path(__file__).parents[2] / "benchmarks").split() == ["6", "True"]
