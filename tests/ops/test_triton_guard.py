"""The check on a plan's first use, and what happens when it fails."""

import types
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch

import flashbutterfly
from flashbutterfly import BackendUnavailableError, backends, fallback, long_conv, torch_fft
from support.numerics import random_operands, relative_error, values_and_gradients
from support.processes import run_python
from support.triton import DEVICE, forget_trials, needs_gpu, needs_triton

pytestmark = needs_triton


@pytest.fixture(autouse=True)
def _first_use(monkeypatch):
    forget_trials(monkeypatch)
    fallback._warn_once.cache_clear()


@pytest.fixture
def operands():
    return {name: tensor.to(DEVICE) for name, tensor in random_operands(1, 2, 16).items()}


@pytest.fixture
def _auto_means_triton(monkeypatch):
    monkeypatch.setitem(backends._FASTEST, DEVICE, "triton")


@pytest.fixture
def trials(monkeypatch):
    from flashbutterfly.triton import trial

    calls, compare = [], trial.compare_with_torch
    monkeypatch.setattr(trial, "compare_with_torch", lambda *arguments: calls.append(compare(*arguments)))
    return calls


def break_kernel(monkeypatch, name, fault):
    """Calls `fault(arguments)` after each launch of the kernel."""
    from flashbutterfly.triton import kernels

    kernel = getattr(kernels, name)
    run = kernel.run
    monkeypatch.setattr(kernel, "run", lambda *arguments, **options: (run(*arguments, **options), fault(options))[0])
    monkeypatch.setattr("flashbutterfly.triton.guard._replays", {})


def fail_to_compile(arguments):
    raise RuntimeError("ptxas is unwell")


def spoil_result(factor):
    return lambda arguments: (
        arguments["targets"][0].tensor.data if "targets" in arguments else arguments["sums"]
    ).mul_(factor)


@pytest.fixture
def select(monkeypatch):
    """The backend for a tensor on a device that need not be here. `cuda:1` is a T4."""
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5) if device.index else (8, 0))
    monkeypatch.setattr(flashbutterfly.triton, "why_slow", flashbutterfly.triton.why_slow.__wrapped__)
    monkeypatch.setattr(torch.version, "hip", None)
    return lambda device, dtype, name="auto": backends.select(
        name, types.SimpleNamespace(device=torch.device(device), dtype=dtype, shape=(2, 8, 16))
    )


def test_auto_picks_triton_for_gpu_tensors_and_not_for_cpu_ones(select):
    assert type(select("cuda", torch.bfloat16)).__name__ == "GuardedBackend"
    assert select("cuda", torch.float64) is select("mps", torch.float32) is torch_fft
    assert select("cpu", torch.float32) in (flashbutterfly.cpu, torch_fft)


def test_auto_leaves_triton_alone_on_an_old_gpu(select):
    with pytest.warns(RuntimeWarning, match=r"capability 8\.0 or later, and this one has 7\.5"):
        assert select("cuda:1", torch.float16) is torch_fft
    assert select("cuda:1", torch.float16, "triton") is not torch_fft


def test_a_gradient_that_happens_to_cancel_does_not_fail_the_trial():
    u, k = torch.randn(2, 1, 42, device=DEVICE).half(), torch.randn(1, 42, device=DEVICE)
    skip = torch.ones(1, device=DEVICE, requires_grad=True)
    long_conv(u, k, skip, backend="triton").backward(u)
    assert skip.grad.item() == pytest.approx(u.float().square().sum().item(), rel=1e-2)


def test_each_plan_is_tried_once_and_the_random_state_is_left_alone(operands, trials):
    def states():
        return torch.cat([torch.get_rng_state(), *torch.cuda.get_rng_state_all()])

    before = states()
    for _ in range(2):
        values_and_gradients(lambda **x: long_conv(**x, backend="triton"), operands, operands["u"])
    assert len(trials) == 2  # forward and backward
    long_conv(operands["u"].half(), operands["k"], backend="triton")
    assert len(trials) == 3
    assert torch.equal(states(), before)


@pytest.mark.usefixtures("_auto_means_triton")
@pytest.mark.parametrize(
    ("kernel", "fault", "reason"),
    [
        ("to_spectrum", fail_to_compile, "ptxas is unwell"),
        ("convolve", spoil_result(1.001), "the output differs"),
        ("convolve", spoil_result(torch.nan), "the output differs"),
        ("differentiate", spoil_result(1.001), "the gradient of `k` differs"),
    ],
)
def test_faulty_kernel_makes_auto_warn_once_and_triton_raise(operands, monkeypatch, kernel, fault, reason):
    def run(backend):
        return values_and_gradients(lambda **x: long_conv(**x, backend=backend), operands, operands["u"])

    break_kernel(monkeypatch, kernel, fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [run("auto"), run("auto")]
    assert [reason in str(warning.message) for warning in caught] == [True]
    for name, expected in run("torch").items():
        assert all(relative_error(result[name], expected) < 1e-5 for result in results), name
    with pytest.raises(BackendUnavailableError, match=reason):
        run("triton")


@pytest.mark.usefixtures("_auto_means_triton")
def test_failure_after_a_good_trial_falls_back_too(operands, monkeypatch):
    expected = long_conv(**operands)
    break_kernel(monkeypatch, "to_spectrum", fail_to_compile)
    with pytest.warns(RuntimeWarning, match="ptxas is unwell"):
        assert relative_error(long_conv(**operands), expected) < 1e-5


def test_running_out_of_memory_is_not_held_against_the_plan(operands, monkeypatch):
    def exhaust(arguments):
        raise torch.OutOfMemoryError("no room")

    with monkeypatch.context() as patch:
        break_kernel(patch, "convolve", exhaust)
        with pytest.raises(torch.OutOfMemoryError):
            long_conv(**operands, backend="triton")
    assert relative_error(long_conv(**operands, backend="triton"), long_conv(**operands, backend="torch")) < 1e-5


@pytest.mark.usefixtures("_auto_means_triton")
def test_no_trial_during_graph_capture(operands, monkeypatch, trials):
    with monkeypatch.context() as patch:
        patch.setattr("flashbutterfly.triton.guard.is_capturing", lambda u: True)
        with pytest.warns(RuntimeWarning, match="warm up before capturing"):
            assert torch.equal(long_conv(**operands), long_conv(**operands, backend="torch"))
        unchecked = long_conv(**operands, backend="triton")
    assert not trials
    assert torch.equal(long_conv(**operands), unchecked)
    assert len(trials) == 1


def test_each_new_binary_is_tried_and_no_other(trials):
    def tried_anew(u):
        before = len(trials)
        long_conv(u, torch.ones(1, 20, device=DEVICE), backend="triton")
        return len(trials) - before

    rows = torch.ones(3, 1, 160, device=DEVICE)
    inputs = rows[..., :32], rows[:2, :, 16:80], rows[..., :33], rows[..., :35], rows[..., 1:36], rows[..., :70:2]
    assert list(map(tried_anew, inputs)) == [1, 0, 1, 0, 1, 1]


def test_launches_that_count_as_one_binary_are_one_to_triton():
    script = """
        import collections, itertools, os, sys
        os.environ.pop("TRITON_INTERPRET", None)
        sys.path.append(BENCHMARKS)
        from flashbutterfly.triton.launches import binary_of
        from triton_compilation import LAYOUTS, TARGETS, make_call, launches_of, specialise

        target, sources = TARGETS["sm_90"], collections.defaultdict(set)
        shapes = itertools.product([1, 16, 2**17], [1, 9, 16], [1, 17, 48, 1024, 5000, 2**19])
        for case in itertools.product(shapes, ["bfloat16"], LAYOUTS, [None, 3, 64], [False, True]):
            for kernel, _, arguments in launches_of(make_call(*case), target):
                source, options = specialise(target, kernel, arguments)
                sources[binary_of(kernel, arguments)].add((source.hash(), options["num_warps"]))
        print(len(sources) > 100, max(map(len, sources.values())))
    """
    assert run_python(script.replace("BENCHMARKS", repr(str(Path(__file__).parents[2] / "benchmarks")))).split() == [
        "True",
        "1",
    ]


@pytest.mark.parametrize("shape", [(16, 3, 5), (1, 16, 5)])
def test_a_trial_has_the_layout_of_the_results(shape):
    u = torch.randn(shape, device=DEVICE).transpose(0, 1).contiguous().transpose(0, 1)
    k = torch.randn(shape[1], 3, device=DEVICE)
    assert relative_error(long_conv(u, k, backend="triton", keep_layout=True), long_conv(u, k, backend="torch")) < 1e-5


def test_a_wrong_edge_fails_the_trial_in_bfloat16(monkeypatch):
    break_kernel(monkeypatch, "convolve", lambda arguments: arguments["targets"][0].tensor.data[..., -1].zero_())
    with pytest.raises(BackendUnavailableError, match="inf-norm"):
        long_conv(torch.ones(1, 2, 16384, device=DEVICE).bfloat16(), torch.ones(2, 64, device=DEVICE), backend="triton")


def test_a_trial_on_a_slice_of_a_wide_tensor_is_small_and_enough(monkeypatch):
    from flashbutterfly.triton import trial

    wide = torch.ones(5, 7, 3000, device=DEVICE)[..., 1:101].mT
    twin = trial.random_twin(wide[:3, :52], torch.Generator(DEVICE), whole=False)
    assert twin.storage_offset() == 1
    assert [stride % 16 for stride in twin.stride()] == [stride % 16 for stride in wide.stride()]
    assert twin.untyped_storage().nbytes() < 2 * twin.nbytes
    monkeypatch.setattr(trial, "compare_with_torch", spy := mock.Mock(wraps=trial.compare_with_torch))
    long_conv(wide, torch.ones(100, 3, device=DEVICE), backend="triton")
    assert [call.args[-1] for call in spy.call_args_list] == [False]


def test_first_use_inside_a_compiled_graph(operands, trials):
    torch.compiler.reset()
    compiled = torch.compile(lambda **x: 2 * long_conv(**x, backend="triton"), fullgraph=True, backend="aot_eager")
    assert relative_error(compiled(**operands), 2 * long_conv(**operands, backend="torch")) < 1e-5
    assert len(trials) == 1


@needs_gpu
def test_cuda_graph_replays(operands):
    long_conv(**operands, backend="triton")
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y = long_conv(**operands, backend="triton")
    operands["u"].normal_()
    graph.replay()
    assert relative_error(y, long_conv(**operands, backend="torch")) < 1e-5


def test_import_leaves_triton_alone_and_its_absence_is_explained():
    script = """
        import sys
        import flashbutterfly
        assert "triton" not in sys.modules
        sys.modules["triton"] = None
        import hf_longconv
        print(flashbutterfly.backend_status()["triton"])
    """
    assert run_python(script).startswith("Triton cannot be imported")


def test_a_triton_below_the_floor_is_called_too_old(monkeypatch, operands):
    monkeypatch.setattr("triton.__version__", "3.5.1+git1a2b")
    monkeypatch.setattr(flashbutterfly.triton, "why_unavailable", flashbutterfly.triton.why_unavailable.__wrapped__)
    monkeypatch.setitem(backends._FASTEST, DEVICE, "triton")
    assert "3.5.1+git1a2b is too old" in flashbutterfly.backend_status()["triton"]
    with pytest.warns(RuntimeWarning, match="too old"):
        assert torch.equal(long_conv(**operands), long_conv(**operands, backend="torch"))
