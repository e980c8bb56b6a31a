"""Compiles the default plans ahead of time, with no GPU, and fails if one misses its mark.

Every plan must fit its target's shared memory and use matrix instructions, and half-precision plans must spill
nothing on sm_80 and sm_90. Each case runs the gated convolution forward and backward, and the plain one forward.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import triton

from flashbutterfly import MAX_LENGTH
from flashbutterfly.operands import Operands, empty_gradients, empty_like
from flashbutterfly.triton import planner
from flashbutterfly.triton.passes import Passes
from triton_compilation import TARGETS, Resources, compile_launch, missed_marks, report

BATCH, CHANNELS = 32, 128
LAYOUTS = ("contiguous", "channels-last")
DTYPES = ("bfloat16", "float16", "float32")


class Case(NamedTuple):
    target: str
    dtype: str
    layout: str
    length: int


SAMPLE = [
    Case("sm_80", "bfloat16", "contiguous", 4096),
    Case("sm_89", "float32", "channels-last", 64),
    Case("sm_90", "float16", "channels-last", 16384),
    Case("gfx942", "bfloat16", "channels-last", 256),
]


def measure(case: Case) -> tuple[str, list[str]]:
    """The case's row of the table, and the marks that it misses."""
    target, launches = TARGETS[case.target], list[Resources]()
    u = torch.empty(BATCH, CHANNELS, case.length, dtype=getattr(torch, case.dtype), device="meta")
    u = u.mT.contiguous().mT if case.layout == "channels-last" else u
    k = u.new_empty(CHANNELS, case.length, dtype=torch.float32)

    def plan_for(operands: Operands) -> planner.Plan:
        return planner.make_plan(planner.describe(operands), target.shared_bytes)

    def passes(operands: Operands) -> Passes:
        return Passes(plan_for(operands), operands, lambda *launch: launches.append(compile_launch(target, *launch)))

    plain, gated = Operands(u, k, None, None, None, None), Operands(u, k, k[:, 0], None, u, u)
    plan = plan_for(plain)
    passes(plain).forward(empty_like(u))
    moved = sum(launch.bytes_moved for launch in launches) / u.numel() + plan.copies * 4 * u.itemsize
    passes(gated).forward(empty_like(u))
    passes(gated).backward(u, empty_gradients(gated, [True] * len(gated)))

    worst, missed = missed_marks(case.target, case.dtype, launches)
    cells = (*case, _name(plan), *worst, f"{moved:.1f}")
    return f"| {' | '.join(map(str, cells))} |", [f"{case}: {mark}" for mark in missed]


def _name(plan: planner.Plan) -> str:
    tiles = ["×".join(map(str, tile.radices)) for tile in (plan.outer, plan.inner) if tile]
    return ", then ".join(tiles) + (", copied" if plan.copies else "")


def cases(options: argparse.Namespace) -> Iterator[Case]:
    for length, *rest in itertools.product(options.lengths, options.targets, options.dtypes, options.layouts):
        yield Case._make([*rest, length])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true", help="one case for each target, in place of the options below")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    parser.add_argument("--lengths", nargs="+", type=int, default=[2**n for n in range(4, MAX_LENGTH.bit_length())])
    options = parser.parse_args()

    print(f"Triton {triton.__version__}. The worst of each case's kernels; bytes are for the plain forward pass.\n")
    print("| Target | Dtype | Layout | Length | Plan | Registers | Spilled | Shared | Matrix | Bytes an element |")
    print("|---|---|---|--:|---|--:|--:|--:|--:|--:|")
    report(measure, SAMPLE if options.sample else cases(options))


if __name__ == "__main__":
    main()
