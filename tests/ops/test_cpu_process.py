"""How the C++ core lives in a process: threads, forks, memory, and its own absence."""

import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import flashbutterfly
from flashbutterfly import cpu, long_conv
from flashbutterfly.cpu import libraries
from support.processes import run_python

needs_core = pytest.mark.skipif(bool(cpu.why_unavailable()), reason=str(cpu.why_unavailable()))
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process accounting")


@pytest.fixture
def intercept_forward(monkeypatch):
    """Puts `wrapper(forward, *arguments)` around the call into the core."""

    def install(wrapper):
        library = libraries.library()
        forward = library.flashbutterfly_forward
        monkeypatch.setattr(library, "flashbutterfly_forward", lambda *arguments: wrapper(forward, *arguments))

    return install


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_core_was_built():
    assert cpu.why_unavailable() is None, "`pip install --verbose --editable .` shows the compiler's errors"


@needs_core
@pytest.mark.parametrize("threads", [1, 2, 4])
def test_workers_follow_torch_num_threads(intercept_forward, set_threads, threads):
    workers = []
    intercept_forward(lambda forward, *arguments: workers.append(arguments[1].workers) or forward(*arguments))
    set_threads(threads)
    long_conv(torch.randn(4, 64, 1024), torch.randn(64, 1024), backend="cpu")
    assert workers == [threads]


@needs_core
def test_python_threads_run_during_a_call(intercept_forward):
    ticks, stop, during = [], threading.Event(), []

    def tick():
        while not stop.is_set():
            ticks.append(None)
            time.sleep(0.001)

    def count_ticks(forward, *arguments):
        before = len(ticks)
        succeeded = forward(*arguments)
        during.append(len(ticks) - before)
        return succeeded

    intercept_forward(count_ticks)
    interval, ticker = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(60)  # so that the ticker runs only when this thread lets go of the GIL
    ticker.start()
    try:
        long_conv(torch.randn(8, 64, 32768), torch.randn(64, 32768), backend="cpu")
    finally:
        stop.set()
        ticker.join()
        sys.setswitchinterval(interval)
    assert during[0] > 0


@needs_core
def test_concurrent_calls_do_not_disturb_each_other():
    cases = [(torch.randn(2, 20, length), torch.randn(20, length)) for length in range(100, 4000, 90)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda case: long_conv(*case), cases))
    for case, result in zip(cases, results, strict=True):
        torch.testing.assert_close(result, long_conv(*case), atol=0, rtol=0)


@needs_core
@needs_linux
@pytest.mark.parametrize("before_fork", ["convolve()", "u.exp()"], ids=["imported-before", "imported-after"])
def test_survives_fork_after_threads_have_run(before_fork):
    script = f"""
        import os, signal, numpy, torch

        def convolve():
            from flashbutterfly import long_conv
            return long_conv(u, k, backend="cpu")

        torch.set_num_threads(2)
        u, k = torch.randn(8, 64, 1024), torch.eye(1, 1024).repeat(64, 1)
        {before_fork}
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(0 if numpy.allclose(convolve().numpy(), u.numpy(), atol=1e-4) else 1)
        print(os.wait()[1])
    """
    assert run_python(script, env={"OMP_NUM_THREADS": "2"}).strip() == "0"


@needs_core
@needs_linux
def test_running_out_of_memory_raises_and_the_process_goes_on():
    script = """
        import resource, torch
        from flashbutterfly import long_conv

        u, k = torch.ones(1, 1, 1).expand(64, 1, 2**24), torch.ones(1, 1).expand(1, 2**24)
        long_conv(u[..., :4096], k, backend="cpu")
        in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + (400 << 20), resource.RLIM_INFINITY))
        for batch in (64, 1):  # no room for the result, then none for the workspace
            try:
                long_conv(u[:batch], k, backend="cpu")
            except RuntimeError as error:
                print("memory" in str(error))
        print(round(long_conv(u[..., :3], k, backend="cpu")[0, 0, 2].item()))
    """
    assert run_python(script).split() == ["True", "True", "3"]


@pytest.mark.parametrize("library", [None, b"not a library"], ids=["not-compiled", "damaged"])
def test_without_the_core_auto_warns_once_and_cpu_raises(tmp_path, library):
    package = tmp_path / "flashbutterfly"
    shutil.copytree(Path(flashbutterfly.__file__).parent, package, ignore=shutil.ignore_patterns("*.so"))
    if library:
        (package / "cpu" / "libcore_portable.so").write_bytes(library)
    script = """
        import sys, warnings, torch
        sys.modules["transformers"] = sys.modules["triton"] = None  # the operator needs torch alone
        from flashbutterfly import BackendUnavailableError, long_conv

        u, k = torch.ones(1, 1, 3), torch.ones(1, 3, requires_grad=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            long_conv(u, k).sum().backward()
            assert torch.allclose(long_conv(u, k), torch.tensor([1.0, 2, 3]))
        (warning,) = caught
        print(warning.message)
        try:
            long_conv(u, k, backend="cpu")
        except BackendUnavailableError as error:
            print(error)
    """
    warning, error = run_python(script, cwd=tmp_path).splitlines()
    assert "`torch` backend" in warning
    assert "install GCC or Clang" in warning
    assert error.startswith("backend 'cpu' cannot run")
