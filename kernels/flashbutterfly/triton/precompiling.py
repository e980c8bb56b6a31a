"""Compiles the binaries that some calls will need in a pool of processes, which leave them in Triton's cache."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from triton.runtime import JITFunction, driver

from flashbutterfly.triton import few_taps, guard, kernels, launches, matmul, taps

_MOST_PROCESSES = 32
# Triton 3.6's key for a kernel depends on which others have got theirs before. So all get theirs now, before any fork.
_KERNELS = {
    function.cache_key: function
    for module in (kernels, few_taps, taps, matmul)
    for function in vars(module).values()
    if isinstance(function, JITFunction)
}


class CompilerPool:
    """A process for each core. They are forks, which start at once and never touch the GPU."""

    def __init__(self) -> None:
        self.processes = min(_MOST_PROCESSES, len(os.sched_getaffinity(0)))
        target, forking = driver.active.get_current_target(), multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(self.processes, forking, _compile_for, (target,))
        self._pool.submit(bool).result()  # forks now, before this process has run a compiler's threads
        self._submitted: set[Hashable] = set()

    def submit(self, programs: Iterable[Callable[[], object]]) -> list[Future[None]]:
        """Runs each program with its Triton kernels left out, and starts to compile each new binary of theirs.

        Errors are dropped, here and in the futures. The real run meets them again, and reports them.
        """
        futures = []

        def launch(kernel: Any, _: int, arguments: dict[str, Any]) -> None:
            """Sends a launch to the pool, unless its binary has been sent."""
            if (binary := launches.binary_of(kernel, arguments)) not in self._submitted:
                self._submitted.add(binary)
                bare = pytree.tree_map_only(Tensor, _without_memory, arguments)
                futures.append(self._pool.submit(_compile, kernel.cache_key, bare))

        def rehearse(work: guard.Work) -> None:
            """Sends the launches of a call, and those of its trial, which is smaller and may need other binaries."""
            before = len(futures)
            work.run(launch)
            if len(futures) > before:
                with contextlib.suppress(ArithmeticError):  # nothing has been computed
                    work.try_out(launch, False)

        for program in programs:
            with guard.diverted_to(rehearse), contextlib.suppress(Exception):
                program()
        return futures

    def close(self) -> None:
        """Ends the processes, once each has finished the binary that it is at."""
        self._pool.shutdown(cancel_futures=True)


def _without_memory(tensor: Tensor) -> Tensor:
    """Returns a tensor for which Triton compiles the same code: of the same dtype, alignment and size of storage."""
    storage = torch.empty(tensor.untyped_storage().nbytes() // tensor.itemsize, dtype=tensor.dtype, device="meta")
    return storage[tensor.data_ptr() % 16 // tensor.itemsize :]


def _compile_for(target: Any) -> None:
    """Keeps this process's driver from asking CUDA, which a fork cannot use."""
    driver.active.get_current_target = lambda: target
    driver.active.get_current_device = driver.active.get_current_stream = lambda *_: 0


def _compile(key: str, arguments: dict[str, Any]) -> None:
    kernel = _KERNELS[key]
    options = launches.options(kernel, arguments, is_nvidia=torch.version.hip is None)
    binary = kernel.run(grid=(1,), warmup=True, **arguments, **options)
    driver.active.launcher_cls(binary.src, binary.metadata)  # Triton 3.6 compiles one in C for each signature
