"""Lets a plan run only once it has agreed with `torch` on the device at hand."""

import contextlib
import functools
from collections.abc import Callable, Hashable

import torch
from torch import Tensor
from triton.runtime import driver

from flashbutterfly import torch_fft
from flashbutterfly.fallback import give_way
from flashbutterfly.operands import Gradients, Operands
from flashbutterfly.triton import is_interpreted, planner, trial
from flashbutterfly.triton.passes import Passes

_INTERPRETER_SHARED_BYTES = 163 << 10  # an A100's

_tried: set[Hashable] = set()  # kinds of call that have agreed with `torch`
_failures: dict[Hashable, str] = {}  # by plan: one failure, forward or backward, rules out the whole plan


class GuardedBackend:
    def __init__(self, requested: str) -> None:
        self._requested = requested

    def forward(self, operands: Operands, y: Tensor) -> None:
        if not self._ran(operands, None, lambda passes: passes.forward(y)):
            torch_fft.forward(operands, y)

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
        wanted = tuple(grad is not None for grad in grads)
        if not self._ran(operands, wanted, lambda passes: passes.backward(grad_y, grads)):
            torch_fft.backward(operands, grad_y, grads)

    def _ran(self, operands: Operands, wanted: tuple[bool, ...] | None, run: Callable[[Passes], None]) -> bool:
        u, problem = operands.u, planner.describe(operands)
        plan_key = (u.device, u.dtype, problem)
        dtypes = tuple(None if tensor is None else tensor.dtype for tensor in operands)
        kind = (plan_key, u.shape[-1] > problem.size, dtypes, wanted)

        def plan() -> planner.Plan:
            return planner.make_plan(problem, shared_bytes(u.device))

        return run_once_tried(
            self._requested,
            u,
            f"a transform of {problem.size} points",
            plan_key,
            kind,
            lambda: trial.compare_with_torch(plan(), operands, wanted),
            lambda: run(Passes(plan(), operands)),
        )


def run_once_tried(
    requested: str,
    like: Tensor,
    subject: str,
    plan: Hashable,
    kind: Hashable,
    try_out: Callable[[], None],
    run: Callable[[], None],
) -> bool:
    """Whether `run` ran. `try_out` comes first for each new `kind` of call, and any failure rules out the `plan`."""
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        if plan not in _failures:
            unchecked = kind not in _tried and _is_capturing(like)  # a trial waits for the GPU, which capture forbids
            if unchecked and requested == "auto":
                give_way("auto", "a Triton plan cannot be tried in a CUDA graph; warm up before capturing")
                return False
            try:
                if kind not in _tried and not unchecked:
                    try_out()
                    _tried.add(kind)
                run()  # other strides compile again, and so can still fail
                return True
            except torch.OutOfMemoryError:  # no fault of the plan, and `torch` would need more
                raise
            except Exception as error:  # Triton's compiler and drivers raise errors of many types
                _failures[plan] = (
                    f"the Triton kernels failed on {like.device} for {like.dtype} and {subject}. "
                    f"{type(error).__name__}: {error}"
                )
    give_way(requested, _failures[plan])
    return False


@functools.cache
def shared_bytes(device: torch.device) -> int:
    """The limit that Triton itself holds a launch to."""
    if is_interpreted():
        return _INTERPRETER_SHARED_BYTES
    return int(driver.active.utils.get_device_properties(device.index)["max_shared_mem"])


def _is_capturing(u: Tensor) -> bool:
    return u.is_cuda and torch.cuda.is_current_stream_capturing()
