"""Times the plans that the Triton backend's planner passes over, to show where its rule is wrong."""

import argparse
import functools
from collections.abc import Callable

from torch import Tensor

from flashbutterfly import BackendUnavailableError
from flashbutterfly.operands import Operands, empty_gradients, empty_like
from flashbutterfly.triton.alternatives import alternatives
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.guard import GuardedBackend
from flashbutterfly.triton.launches import current_capability
from hf_longconv.benchmarking.convolutions import Shape, label, milliseconds
from hf_longconv.benchmarking.on_gpu import in_turn, uncached_inputs
from hf_longconv.benchmarking.report import Case, Figures, Table, in_brief

_LEAST_GAIN = 1.05  # anything less may be noise
_COLUMNS = {"The rule's plan": "{rule}", "Time": "{ms:.3f} ms", "The best other choice": "{best}"}
_COLUMNS |= {"Its time": "{rival_ms:.3f} ms", "Tried": "{tried}", "The rule is": "{verdict}"}


def tables(options: argparse.Namespace) -> list[Table]:
    """Returns a table for each pass. The backward pass is planned, and so timed, without the forward one."""

    def case(shape: Shape, backward: bool) -> Case:
        arguments = shape, backward, options
        return Case(
            label(shape), functools.partial(_measure, *arguments), functools.partial(_run_each_once, *arguments)
        )

    passes = {"Forward plans": False, "Backward plans": True}
    return [Table(title, _COLUMNS, [case(x, backward) for x in options.shapes]) for title, backward in passes.items()]


def _contenders(shape: Shape, backward: bool, options: argparse.Namespace) -> dict[str, Callable[[], object]]:
    """Returns a function that makes one call for each plan, the rule's first. Each is checked at its first call."""

    def call_on(inputs: list[Tensor]) -> Call:
        u, k, grad_y, *gates = inputs
        operands = Operands(u, k, None, None, *gates)
        return (
            Call(operands, grad_y, empty_gradients(operands, [True] * 6)) if backward else Call(operands, empty_like(u))
        )

    def run(backend: GuardedBackend, call: Call) -> None:
        return backend.forward(call.operands, call.y) if call.grads is None else backend.backward(*call[:2], call.grads)

    calls = list(map(call_on, uncached_inputs(shape, options)))
    backends = {
        name: GuardedBackend("triton", plan) for name, plan in alternatives(calls[0], current_capability()).items()
    }
    return {name: in_turn([functools.partial(run, x, call) for call in calls]) for name, x in backends.items()}


def _run_each_once(shape: Shape, backward: bool, options: argparse.Namespace) -> None:
    for contender in _contenders(shape, backward, options).values():
        contender()


def _measure(shape: Shape, backward: bool, options: argparse.Namespace) -> Figures:
    contenders, failures = _contenders(shape, backward, options), {}
    rule, *others = contenders
    contenders[rule]()
    for name in others:
        try:
            contenders[name]()
        except BackendUnavailableError as error:  # such as a tile that does not fit this GPU
            failures[name] = in_brief(error, 2000)
            del contenders[name]
    times = dict(zip(contenders, milliseconds(list(contenders.values()), options), strict=True))
    best = min(times.keys() - {rule}, key=times.__getitem__)
    # The least of many noisy times is too low, so the verdict comes from new ones.
    ms, rival_ms = milliseconds([contenders[rule], contenders[best]], options)
    verdict = f"**wrong**, by {ms / rival_ms:.2f}×" if ms > _LEAST_GAIN * rival_ms else "right"
    tried = f"{len(others)}{f', of which {len(failures)} failed' * bool(failures)}"
    figures = {"rule": rule, "ms": ms, "best": best, "rival_ms": rival_ms, "gain": rival_ms / ms, "verdict": verdict}
    return figures | {"tried": tried, "all_ms": times, "failures": failures}
