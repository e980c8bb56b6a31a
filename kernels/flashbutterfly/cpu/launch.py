"""Prepares a call of the core. Torch allocates every buffer, so running out of memory is an ordinary exception."""

import ctypes
import functools
import os
from collections.abc import Iterable

import torch
from torch import Tensor

from flashbutterfly.cpu import abi, libraries, planner, threads
from flashbutterfly.operands import Gradients, Operands, unaliased_length


def forward(operands: Operands, y: Tensor) -> None:
    _launch(operands, None, [y], abi.describe(y))


def backward(operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
    _launch(operands, grad_y, grads, abi.describe(grad_y), abi.describe_all(grads))


def _launch(
    operands: Operands, grad_y: Tensor | None, results: Iterable[Tensor | None], *more_arguments: ctypes.Structure
) -> None:
    batch, channels, _ = operands.u.shape
    library = libraries.library()
    lanes = library.flashbutterfly_lanes()
    signals = (operands.u, operands.in_gate, operands.out_gate, grad_y)
    rows_are_dense = all(signal is None or signal.stride(2) <= 1 for signal in signals)
    factors = planner.choose(unaliased_length(operands), channels, lanes, rows_are_dense)
    plan = _plan(library, factors)
    parts, workers = planner.share_out(batch, factors.groups(channels, lanes), plan.size, torch.get_num_threads())
    schedule = abi.Schedule(batch, channels, parts, workers, threads.torch_parallel_for(os.getpid()))
    inputs = abi.describe_all(operands)

    workspace_bytes = library.flashbutterfly_workspace_bytes(plan, schedule, inputs, grad_y is not None)
    workspace = torch.empty(workspace_bytes, dtype=torch.uint8, device="cpu")  # torch aligns to 64 bytes
    schedule.workspace = workspace.data_ptr()
    fresh = [tensor for tensor in (workspace, *results) if tensor is not None]
    ready = all(library.flashbutterfly_fault_in(schedule, tensor.data_ptr(), tensor.nbytes) for tensor in fresh)

    run = library.flashbutterfly_forward if grad_y is None else library.flashbutterfly_backward
    if not (ready and run(plan, schedule, inputs, *more_arguments)):
        raise RuntimeError("the C++ core of flashbutterfly could not start its threads")


@functools.lru_cache(maxsize=32)
def _plan(library: ctypes.CDLL, factors: planner.Factors) -> abi.Plan:
    radices, outer_levels, along_time = factors
    shapes = [(factors.size,), *([(factors.size, library.flashbutterfly_lanes())] if along_time else [])]
    tables = [torch.empty(shape, dtype=torch.complex64, device="cpu") for shape in shapes]
    pointers = (table.data_ptr() for table in tables)
    plan = abi.Plan(factors.size, len(radices), outer_levels, (ctypes.c_int64 * len(radices))(*radices), *pointers)
    plan.tables = tables  # they live as long as the plan that points into them
    library.flashbutterfly_fill_twiddles(plan)
    return plan
