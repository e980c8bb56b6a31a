"""Compiles the Triton kernels for six GPUs, forward and backward, and fails if a binary misses its mark.

Each must fit its target's shared memory and tensor memory, use matrix instructions, escape a known fault of ptxas,
and on sm_80 and sm_90 spill nothing. Some of the convolution's still spill, so its whole run fails. A part of it, which
guards against new faults, allows `KNOWN_SPILLS`.
"""

import argparse
import functools
import itertools
import random
import time
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch import Tensor

from flashbutterfly import MAX_LENGTH
from flashbutterfly.butterfly import matmul
from flashbutterfly.direct import NO_TWIDDLES, Twiddles
from flashbutterfly.triton.launches import binary_of
from flashbutterfly.triton.matmul import multiply
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from hf_longconv.models.operators_longconv import learned_conv
from triton_compilation import (
    DTYPES,
    LAYOUTS,
    TARGETS,
    Resources,
    compile_launch,
    launches_of,
    make_call,
    missed_marks,
    report,
    resources,
)

BATCH, CHANNELS = 4, 64
LENGTHS = [*(2**n for n in range(4, MAX_LENGTH.bit_length())), 1000, 4001]
SAMPLE = 4  # binaries for each target
# The dtype, length and direction of the gated calls whose inner kernels ask the most of a GPU.
LARGEST = [("bfloat16", 4096, True), ("bfloat16", 8192, False), ("float32", 1024, True), ("float32", 4096, False)]
LARGEST += [("bfloat16", 8192, True), ("float32", 8192, False), ("bfloat16", 2**18, False)]
# Bytes that ptxas still spills in some variants of these kernels. No one limit on registers cures them all.
KNOWN_SPILLS = {("sm_80", "differentiate"): 88, ("sm_80", "convolve"): 40}


class Case(NamedTuple):
    target: str
    dtype: str
    layout: str
    length: int
    taps: int | None
    backward: bool
    gated: bool

    def launches(self) -> list[tuple[Any, int, dict[str, Any]]]:
        call = make_call((BATCH, CHANNELS, self.length), self.dtype, self.layout, self.taps, self.backward, self.gated)
        return launches_of(call, TARGETS[self.target])


def distinct_binaries(cases: Iterable[Case]) -> list[tuple[Case, int]]:
    """The first case that launches each, and which of its launches that is."""
    first: dict[Hashable, tuple[Case, int]] = {}
    for case in cases:
        for index, (kernel, _, arguments) in enumerate(case.launches()):
            first.setdefault((case.target, binary_of(kernel, arguments)), (case, index))
    return list(first.values())


def one_of_each_kernel(binaries: Iterable[tuple[Case, int]]) -> list[tuple[Case, int]]:
    return list({(case.target, case.launches()[index][0].__name__): (case, index) for case, index in binaries}.values())


def largest_binaries(targets: Iterable[str]) -> list[tuple[Case, int]]:
    cases = (Case(x, dtype, LAYOUTS[0], length, None, back, True) for x in targets for dtype, length, back in LARGEST)
    return [(case, index) for case, index in distinct_binaries(cases) if "steps" in case.launches()[index][2]]


def measure_binary(case: Case, index: int, only_new: bool) -> tuple[str, list[str]]:
    """The binary's row of the table, and the marks that it misses."""
    kernel, _, arguments = case.launches()[index]
    used, tile = resources(compile_launch(TARGETS[case.target], kernel, arguments)), arguments.get("tile")
    cells = (
        *case[:4],
        case.taps or "",
        f"`{kernel.__name__}`",
        f"{tile.rows}×{tile.columns}" if tile else "",
        *used[:4],
    )
    is_known = only_new and used.spilled_bytes <= KNOWN_SPILLS.get((case.target, kernel.__name__), 0)
    missed = [f"{kernel.__name__} of {case}: {mark}" for mark in missed_marks(case.target, used, is_known)]
    return f"| {' | '.join(map(str, cells))} |", missed


def convolution(options: argparse.Namespace) -> None:
    choices = options.targets, options.dtypes, options.layouts, options.lengths, options.taps, *[(False, True)] * 2
    cases = itertools.starmap(Case, itertools.product(*choices))
    binaries = largest_binaries(options.targets) if options.largest else distinct_binaries(cases)
    if options.each:
        binaries = one_of_each_kernel(binaries)
    if options.sample is not None:
        random.Random(options.sample).shuffle(binaries)
        by_target = ([binary for binary in binaries if binary[0].target == target] for target in options.targets)
        binaries = [binary for some in by_target for binary in some[:SAMPLE]]

    print(f"Triton {triton.__version__}. Each binary, with the first case that needs it.\n")
    print("| Target | Dtype | Layout | Length | Taps | Kernel | Tile | Registers | Spilled | Shared | Tensor columns |")
    print("|---|---|---|--:|--:|---|---|--:|--:|--:|--:|", flush=True)
    start, is_partial = time.perf_counter(), options.sample is not None or options.largest or options.each
    try:
        report(measure_binary, *zip(*binaries, strict=True), itertools.repeat(is_partial))
    finally:
        print(f"\n{len(binaries)} binaries in {time.perf_counter() - start:.0f} s")


def mlp(dtype: torch.dtype) -> Tensor:
    up, down = ButterflyLinear(768, 3072, 256, 40).to(dtype), ButterflyLinear(3072, 768, 256, 40).to(dtype)
    return down(up(torch.ones(2048, 768, dtype=dtype, requires_grad=True)))


def learned(radix: int, dtype: torch.dtype) -> Tensor:
    shapes = (2, 16, 1024), (16, 1024), (16,), (16, radix, radix, 2)
    return learned_conv(*(torch.ones(shape, dtype=dtype, requires_grad=True) for shape in shapes))


USES: dict[str, Callable[[torch.dtype], Tensor]] = {"MLP": mlp}
USES |= {f"learned, r = {radix}": functools.partial(learned, radix) for radix in (16, 32, 256)}
# A learned transform computes in float32 whatever its input.
BUTTERFLY_CASES = [*(("MLP", dtype) for dtype in ("bfloat16", "float16")), *((use, "float32") for use in USES)]


def measure_product(target: str, case: tuple[str, str]) -> tuple[str, list[str]]:
    (use, dtype), gpu, launches = case, TARGETS[target], list[Resources]()

    def launch(kernel: Any, _: int, arguments: dict[str, Any]) -> None:
        launches.append(resources(compile_launch(gpu, kernel, arguments)))

    def compile_only(a: Tensor, b: Tensor, out: Tensor, _: str, twiddles: Twiddles = NO_TWIDDLES) -> None:
        multiply(a, b, out, twiddles, gpu.is_nvidia, launch)

    with (
        mock.patch.object(matmul, "run", compile_only),
        mock.patch("flashbutterfly.triton.matmul.guarded_matmul", compile_only),
        mock.patch("hf_longconv.fast.overlay.can_fuse_stage", return_value=True),
    ):
        y = USES[use](getattr(torch, dtype))
        y.backward(torch.ones_like(y))
    worst = Resources._make(map(max, zip(*launches, strict=True)))
    missed = missed_marks(target, worst, may_spill=dtype == "float32")
    return f"| {' | '.join(map(str, (target, use, dtype, *worst[:3])))} |", [
        f"{target}, {case}: {mark}" for mark in missed
    ]


def butterfly(options: argparse.Namespace) -> None:
    cases = [BUTTERFLY_CASES[0], BUTTERFLY_CASES[3]] if options.sample else BUTTERFLY_CASES
    print(f"Triton {triton.__version__}. The worst of each case's launches.\n")
    print("| Target | Use | Dtype | Registers | Spilled | Shared |\n|---|---|---|--:|--:|--:|")
    report(measure_product, *zip(*itertools.product(TARGETS, cases), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(required=True)
    table = tables.add_parser("convolution", help="the distinct binaries of many calls of `long_conv`, gated or not")
    table.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    table.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    table.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    table.add_argument("--lengths", nargs="+", type=int, default=LENGTHS)
    table.add_argument("--taps", nargs="+", type=int, default=[0, 3, 64, 600], help="0 for as many as the length")
    table.add_argument("--sample", nargs="?", const="0", metavar="SEED", help=f"only {SAMPLE} binaries for each target")
    table.add_argument("--largest", action="store_true", help="only the binaries that need the most memory on the chip")
    table.add_argument("--each", action="store_true", help="only one binary of each kernel for each target")
    table.set_defaults(run=convolution)
    table = tables.add_parser("butterfly", help="the Butterfly product, in the MLP and in learned transforms")
    table.add_argument("--sample", action="store_true", help="only the MLP in bfloat16")
    table.set_defaults(run=butterfly)
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
