"""The checks of `hf-longconv bench` on a GPU: every plan of the Triton backend, against float64."""

import argparse
import functools
from typing import Any

import torch

from flashbutterfly import MAX_LENGTH
from flashbutterfly.operands import Operands
from flashbutterfly.triton import planner
from hf_longconv.benchmarking.convolutions import (
    Shape,
    channels_last,
    on_backend,
    one_pass,
    random_inputs,
    require_agreement,
)
from hf_longconv.benchmarking.report import Case, Figures, Table, in_brief

LENGTHS = [2**bits for bits in range(8, MAX_LENGTH.bit_length())]
_SHORT_KERNELS = (4, 64, 200, 400, 1000, 4000)  # taps that lead to direct sums, and to each size of window
_LONGEST_WIDE = 2**20  # longer rows are checked in one channel, to fit a small GPU


def table(dtypes: list[str], options: argparse.Namespace) -> Table:
    """Returns the table of checks, with a row for each dtype and layout."""

    def measure(dtype: torch.dtype, last: bool) -> Figures:
        return {"result": check_plans(dtype, last, options)}

    def rehearse(dtype: torch.dtype, last: bool) -> None:
        for shape in each_plan(dtype, last):
            one_pass(on_backend(options.backend), random_inputs(shape, dtype, options.device, last, True), True)

    def case(name: str, layout: str) -> Case:
        arguments = getattr(torch, name), layout == "channels-last"
        return Case(
            f"{name}, {layout}", functools.partial(measure, *arguments), functools.partial(rehearse, *arguments)
        )

    cases = [case(name, layout) for name in dtypes for layout in ("contiguous", "channels-last")]
    return Table("Every plan", {"Against float64": "{result}"}, cases)


def each_plan(dtype: torch.dtype, last: bool, capability: int | None = None) -> list[Shape]:
    """Returns a shape, with its taps, for each way in which the planner runs a call. By default, on this GPU."""
    from flashbutterfly.triton.launches import current_capability  # imports Triton

    first: dict[Any, Shape] = {}
    capability = current_capability() if capability is None else capability
    for length in LENGTHS:
        shape = (2, 8, length) if length <= _LONGEST_WIDE else (1, 1, length)
        u = torch.empty(shape, dtype=dtype, device="meta")
        for taps in (*(short for short in _SHORT_KERNELS if short < length), length):
            operands = Operands(channels_last(u) if last else u, u.new_empty(shape[1], taps), None, None, None, None)
            plans = tuple(planner.choose(operands, backward, capability) for backward in (False, True))
            first.setdefault(plans, (*shape, taps))
    return list(first.values())


def check(shape: Shape, dtype: torch.dtype, last: bool, options: argparse.Namespace) -> float:
    """Returns the worst error of a gated call's result and gradients against float64, and raises if it is too large."""
    inputs = random_inputs(shape, dtype, options.device, last, gated=True)
    exact = one_pass(on_backend("torch"), [x.double() for x in inputs], backward=True)
    pairs = zip(one_pass(on_backend(options.backend), inputs, backward=True), exact, strict=True)
    return max(require_agreement(*pair, dtype, options.backend) for pair in pairs)


def check_plans(dtype: torch.dtype, last: bool, options: argparse.Namespace) -> str:
    """Checks every plan for one dtype and layout. If any fails, the error names each that did."""
    shapes, errors, failures = each_plan(dtype, last), [], []
    for shape in shapes:
        try:
            errors.append(check(shape, dtype, last, options))
        except Exception as error:  # the other plans are worth knowing about too
            failures.append(f"length {shape[2]} with {shape[3]} taps ({in_brief(error)})")
    if failures:
        raise ArithmeticError(f"{len(failures)} of {len(shapes)} plans failed: {'; '.join(failures)}")
    return f"{len(shapes)} agree, within {max(errors):.0e}"
