"""Checks each compiled Triton kernel, or "binary", against `torch` before its first use on a device.

A binary runs only once it has agreed with `torch` there. A call that has run is kept as a `Replay`.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flashbutterfly.fallback import give_way
from flashbutterfly.operands import Gradients, Operands
from flashbutterfly.triton import is_capturing, planner, trial
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.launches import Launch, binary_of, current_capability, launch_now
from flashbutterfly.triton.replay import Replay, Tensors, signature_of

_MOST_REPLAYS = 4096  # batches of many lengths need one for each
_ANNOUNCEMENT = "Compiling and checking GPU kernel %d: `%s`, for %s"

_tried: set[Hashable] = set()  # binaries that have agreed with `torch`
_failures: dict[Hashable, str] = {}  # the reason for each failed plan; one failure, in either direction, rules it out
_replays: dict[Hashable, Replay] = {}
_diversions: list[Callable[["Work"], None]] = []  # the last one gets every call, in place of the GPU


class Work(NamedTuple):
    """A computation for `run_guarded`, with the ways to run it in Triton, to check it and to run it in torch."""

    like: Tensor  # gives the device and the dtype
    subject: str  # the plan, in words
    run: Callable[[Launch], None]  # does all its work by launches
    try_out: Callable[[Launch, bool], None]  # raises if Triton disagrees with torch; the flag asks for full size
    run_in_torch: Callable[[], object]


class _UntriedInCaptureError(Exception):
    """Raised when a binary needs its trial during the capture of a CUDA graph, which forbids waiting for the GPU."""


class GuardedBackend:
    """The `triton` backend of `long_conv`, which sends every call through `run_guarded`.

    With a `plan`, it follows that one in place of the planner's.
    """

    def __init__(self, requested: str, plan: planner.Plan | planner.Direct | None = None) -> None:
        self._requested = requested
        self._describe = _convolution if plan is None else functools.partial(_convolution, plan=plan)

    def forward(self, operands: Operands, y: Tensor) -> None:
        """Writes the convolution into `y`."""
        run_guarded(self._describe, (*operands, y), y, self._requested)

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
        """Writes the wanted gradients into `grads`."""
        run_guarded(self._describe, (*operands, grad_y, *grads), operands.u, self._requested)


def _convolution(*tensors: Any, plan: planner.Plan | planner.Direct | None = None) -> Work:
    """Plans a call of the operator, given the operands, the output or its gradient, and any gradients to fill."""
    count = len(Operands._fields)
    operands, (y, *grads) = Operands(*tensors[:count]), tensors[count:]
    call = Call(operands, y, Gradients(*grads) if grads else None)
    if plan is None:
        plan = call.plan_for(current_capability())
        subject = "a kernel of a few taps" if isinstance(plan, planner.Direct) else f"a transform of {plan.size} points"
    else:
        subject = repr(plan)  # so that its failure does not rule out the planner's own
    run, try_out = functools.partial(call.run, plan), functools.partial(trial.compare_with_torch, call, plan)
    return Work(operands.u, subject, run, try_out, call.run_in_torch)


def run_guarded(describe: Callable[..., Work], tensors: Tensors, like: Tensor, requested: str) -> None:
    """Runs the work `describe(*tensors)` on `like`'s device: by a replay, or else checking each new binary first.

    If Triton fails, a backend requested by name raises, and `auto` warns and uses torch. The failure is remembered for
    that device, dtype and subject.
    """
    if _diversions:
        return _diversions[-1](describe(*tensors))
    key = describe, like.device, planner.is_precise(like), *signature_of(tensors)
    broken = None
    if (replay := _replays.get(key)) is not None:
        try:
            return replay.run(tensors, like)
        except TypeError as error:  # a later Triton's launcher may take other arguments
            broken = error
    tensors = [None if x is None else x.detach() for x in tensors]  # a caller may pass one tensor twice
    with torch.cuda.device(like.get_device()):
        work = describe(*tensors)
        plan = like.device, like.dtype, work.subject
        reason = _fail(plan, broken) if broken else _failures.get(plan)
        if reason is None:
            try:
                return _run_and_record(work, plan, requested, key, tensors)
            except _UntriedInCaptureError:
                reason = "a Triton plan cannot be tried in a CUDA graph; warm up before capturing"
            except torch.OutOfMemoryError:  # no fault of the plan, and `torch` would need more
                raise
            except Exception as error:  # Triton's compiler and drivers raise errors of many types
                reason = _fail(plan, error)
    give_way(requested, reason)
    work.run_in_torch()


@contextlib.contextmanager
def diverted_to(take: Callable[[Work], None]) -> Iterator[None]:
    """Hands every call on any thread to `take`, and runs none. Their results are left uninitialised."""
    _diversions.append(take)
    try:
        yield
    finally:
        _diversions.pop()


def _fail(plan: tuple[torch.device, torch.dtype, str], error: Exception) -> str:
    """Rules a plan out, and returns the reason."""
    _replays.clear()
    _failures[plan] = "the Triton kernels failed on {} for {} and {}. {}: {}".format(*plan, type(error).__name__, error)
    return _failures[plan]


def _run_and_record(work: Work, plan: Hashable, requested: str, key: Hashable, tensors: Tensors) -> None:
    """Runs `work`, after a trial of each new binary. In a graph's capture, a named backend skips the trial."""
    replay, in_capture = Replay(tensors), is_capturing(work.like.device)

    def launch(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
        """Launches a kernel, and notes the launch unless the interpreter ran it."""
        binary = plan, binary_of(kernel, arguments)
        if binary not in _tried:
            if not in_capture:
                _try_out(work, plan, binary)
            elif requested == "auto":
                raise _UntriedInCaptureError
        if (compiled := launch_now(kernel, programs, arguments)) is not None:
            replay.add(compiled, programs, tuple(arguments[name] for name in kernel.arg_names))

    work.run(launch)
    if len(replay) and not in_capture:  # a capture's binaries may be untried, and its tables are the graph's own
        if len(_replays) >= _MOST_REPLAYS:
            _replays.clear()
        _replays[key] = replay


def _try_out(work: Work, plan: Hashable, binary: Hashable) -> None:
    """Runs a small trial and, if that did not launch `binary`, one at full size."""
    launched = set[Hashable]()

    def launch(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
        """Launches a kernel, and records which binary ran."""
        if (this := (plan, binary_of(kernel, arguments))) not in _tried and this not in launched:
            launched.add(this)
            logging.getLogger(__name__).info(_ANNOUNCEMENT, len(_tried | launched), kernel.__name__, work.subject)
        launch_now(kernel, programs, arguments)

    for whole in (False, True):  # a smaller case may get another binary
        work.try_out(launch, whole)
        _tried.update(launched)
        if binary in _tried:
            return
    raise RuntimeError("no trial launched the same binary as the call")
