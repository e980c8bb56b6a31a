"""Prepares a call of the core. Torch allocates every buffer, so running out of memory is an ordinary exception."""

import ctypes
import functools
import math
import os
from collections.abc import Iterable

import torch
from torch import Tensor

from flashbutterfly.cpu import abi, libraries, planner, threads
from flashbutterfly.operands import Gradients, Operands, unaliased_length


def forward(operands: Operands, y: Tensor) -> None:
    _launch(operands, [y], abi.describe(y), backward=False)


def backward(operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
    _launch(operands, grads, abi.describe(grad_y), abi.describe_all(grads), backward=True)


def _launch(
    operands: Operands, results: Iterable[Tensor | None], *more_arguments: ctypes.Structure, backward: bool
) -> None:
    batch, channels, _ = operands.u.shape
    library = libraries.library_for(channels)
    lanes = library.flashbutterfly_lanes()
    plan = _plan(library, planner.factorise(unaliased_length(operands), lanes))
    parts, workers = planner.share_out(batch, math.ceil(channels / lanes), plan.size, torch.get_num_threads())
    schedule = abi.Schedule(batch, channels, parts, workers, threads.torch_parallel_for(os.getpid()))
    inputs = abi.describe_all(operands)

    workspace_bytes = library.flashbutterfly_workspace_bytes(plan, schedule, inputs, backward)
    workspace = torch.empty(workspace_bytes, dtype=torch.uint8, device="cpu")  # torch aligns to 64 bytes
    schedule.workspace = workspace.data_ptr()
    for fresh in (workspace, *results):
        if fresh is not None:
            library.flashbutterfly_prefer_huge_pages(fresh.data_ptr(), fresh.nbytes)

    run = library.flashbutterfly_backward if backward else library.flashbutterfly_forward
    if not run(plan, schedule, inputs, *more_arguments):
        raise RuntimeError("the C++ core of flashbutterfly could not start its threads")


@functools.lru_cache(maxsize=32)
def _plan(library: ctypes.CDLL, factors: planner.Factors) -> abi.Plan:
    radices, outer_levels = factors
    size = math.prod(radices)
    twiddles = torch.empty(size, dtype=torch.complex64, device="cpu")
    plan = abi.Plan(size, len(radices), outer_levels, (ctypes.c_int64 * len(radices))(*radices), twiddles.data_ptr())
    plan.twiddle_storage = twiddles  # lives as long as the plan that points into it
    library.flashbutterfly_fill_twiddles(plan)
    return plan
