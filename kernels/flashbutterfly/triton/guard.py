"""Checks each compiled Triton kernel, or "binary", against `torch` before its first use on a device.

A binary runs only once it has agreed with `torch` there. For `auto`, the call must also be faster than in `torch`.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flashbutterfly.fallback import give_way
from flashbutterfly.operands import Gradients, Operands, is_channels_last
from flashbutterfly.timing import median_seconds
from flashbutterfly.triton import is_capturing, is_interpreted, planner, trial
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.launches import Launch, binary_of, launch_now
from flashbutterfly.triton.passes import is_aligned

_TIMED_ROUNDS = 3

_tried: set[Hashable] = set()  # binaries that have agreed with `torch`
_failures: dict[Hashable, str] = {}  # the reason for each failed plan; one failure, in either direction, rules it out
_is_faster: dict[Hashable, bool] = {}


class Work(NamedTuple):
    """A computation for `run_guarded`, with the ways to run it in Triton, to check it and to run it in torch."""

    like: Tensor  # gives the device, the dtype and the size
    subject: str  # the plan, in words
    kind: Hashable  # what else its speed depends on, beside the size of `like`
    run: Callable[[Launch], None]
    try_out: Callable[[Launch, bool], None]  # raises if Triton disagrees with torch; the flag asks for full size
    run_in_torch: Callable[[], object]


class _UntriedInCaptureError(Exception):
    """Raised when a binary needs its trial during the capture of a CUDA graph, which forbids waiting for the GPU."""


class GuardedBackend:
    """The `triton` backend of `long_conv`, which sends every call through `run_guarded`."""

    def __init__(self, requested: str) -> None:
        self._requested = requested

    def forward(self, operands: Operands, y: Tensor) -> None:
        """Writes the convolution into `y`."""
        self._run(Call(operands, y))

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
        """Writes the wanted gradients into `grads`."""
        self._run(Call(operands, grad_y, grads))

    def _run(self, call: Call) -> None:
        u = call.operands.u
        plan = call.plan(is_nvidia=u.is_cuda and torch.version.hip is None and not is_interpreted())
        subject = "a kernel of a few taps" if isinstance(plan, planner.Direct) else f"a transform of {plan.size} points"
        present = tuple(tensor is not None for tensor in (*call.operands, *(call.grads or ())))
        layouts = tuple(is_aligned(x) for x in (*call.operands, call.y) if x is not None and x.ndim == 3)
        kind = present, plan, layouts, is_channels_last(u), len(u).bit_length()
        run, try_out = functools.partial(call.run, plan), functools.partial(trial.compare_with_torch, call, plan)
        run_guarded(Work(u, subject, kind, run, try_out, call.run_in_torch), self._requested)


def run_guarded(work: Work, requested: str) -> None:
    """Runs `work` in Triton, checking each new binary first.

    If Triton fails, a backend requested by name raises, and `auto` warns and uses torch. The failure is remembered for
    that device, dtype and subject. `auto` also uses torch, with no warning, where that measured faster.
    """
    like = work.like
    plan = like.device, like.dtype, work.subject
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        reason = _failures.get(plan)
        if reason is None:
            run = functools.partial(work.run, functools.partial(_launch_once_tried, work, plan, requested))
            try:
                if requested != "auto" or _beats_torch(work, plan, run):
                    return run()
            except _UntriedInCaptureError:
                reason = "a Triton plan cannot be tried in a CUDA graph; warm up before capturing"
            except torch.OutOfMemoryError:  # no fault of the plan, and `torch` would need more
                raise
            except Exception as error:  # Triton's compiler and drivers raise errors of many types
                reason = _failures[plan] = (
                    f"the Triton kernels failed on {like.device} for {like.dtype} and {work.subject}. "
                    f"{type(error).__name__}: {error}"
                )
    if reason:
        give_way(requested, reason)
    work.run_in_torch()


def _launch_once_tried(
    work: Work, plan: Hashable, requested: str, kernel: Any, programs: int, arguments: dict[str, Any]
) -> None:
    """Launches a kernel, after a trial if its binary is new. In a graph's capture, a named backend skips the trial."""
    binary = plan, binary_of(kernel, arguments)
    if binary not in _tried:
        if not is_capturing(work.like.device):
            _try_out(work, plan, binary)
        elif requested == "auto":
            raise _UntriedInCaptureError
    launch_now(kernel, programs, arguments)


def _try_out(work: Work, plan: Hashable, binary: Hashable) -> None:
    """Runs a small trial and, if that did not launch `binary`, one at full size."""
    launched = set[Hashable]()

    def launch(kernel: Any, programs: int, arguments: dict[str, Any]) -> None:
        """Launches a kernel, and records which binary ran."""
        launched.add((plan, binary_of(kernel, arguments)))
        launch_now(kernel, programs, arguments)

    for whole in (False, True):  # a smaller case may get another binary
        work.try_out(launch, whole)
        _tried.update(launched)
        if binary in _tried:
            return
    raise RuntimeError("no trial launched the same binary as the call")


def _beats_torch(work: Work, plan: Hashable, run: Callable[[], None]) -> bool:
    """Returns whether Triton is at least as fast as torch, measured once for each kind and size of work.

    It returns true where timing is turned off or impossible.
    """
    if torch.are_deterministic_algorithms_enabled() or not _can_time():
        return True
    key = plan, work.kind, work.like.numel().bit_length()
    if key not in _is_faster and not is_capturing(work.like.device):
        run()  # Triton's errors are raised here, so any error below is torch's
        try:
            triton_seconds, torch_seconds = median_seconds([run, work.run_in_torch], _TIMED_ROUNDS)
            _is_faster[key] = triton_seconds <= torch_seconds
        except RuntimeError:  # as when torch or cuFFT runs out of memory
            _is_faster[key] = True
    return _is_faster.get(key, True)


def _can_time() -> bool:
    return not is_interpreted()
