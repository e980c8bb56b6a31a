"""Plans a call of the C++ core, allocates its buffers and runs it.

Python allocates every buffer, so running out of memory is an ordinary exception.
"""

import ctypes
import functools
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flashbutterfly import memory
from flashbutterfly.cpu import abi, libraries, planner, threads
from flashbutterfly.operands import Gradients, Operands, taps_in_reach

_FEWEST_TAPS_TO_TRIM = 256  # looking at fewer would cost a small call more than it can save


def forward(operands: Operands, y: Tensor, spans: Tensor | None = None) -> None:
    """Writes the convolution into `y`."""
    if operands.k.shape[1] >= _FEWEST_TAPS_TO_TRIM:
        operands = operands._replace(k=_trimmed(operands.k), k_future=_trimmed(operands.k_future))
    _launch(operands, None, [y], spans)


def backward(operands: Operands, grad_y: Tensor, grads: Gradients, spans: Tensor | None = None) -> None:
    """Writes the wanted gradients into `grads`, in one call of the core."""
    _launch(operands, grad_y, grads, spans)


def _trimmed(kernel: Any) -> Any:
    """Returns the kernel without its tail of zeros, such as Squash leaves.

    Only the forward pass trims, because those taps still need their gradients.
    """
    if kernel is None:
        return None
    return kernel[:, : libraries.library().flashbutterfly_live_taps(abi.describe(kernel), kernel.shape[0])]


def _launch(operands: Operands, grad_y: Tensor | None, results: Sequence[Tensor | None], spans: Tensor | None) -> None:
    library, (batch, channels, length), is_backward = libraries.library(), operands.u.shape, grad_y is not None
    signals = (operands.u, operands.in_gate, operands.out_gate, grad_y)
    rows_are_dense = all(signal is None or signal.stride(2) <= 1 for signal in signals)
    problem = planner.Problem(batch, channels, length, *taps_in_reach(operands), rows_are_dense, is_backward)
    factors, parts, workers, *schedule_fields = planner.make_plan(
        problem, library.flashbutterfly_lanes(), torch.get_num_threads()
    )
    if spans is not None:  # the core trusts them
        spans = spans.clamp(0, length).cummax(1).values.long().contiguous()
    plan, inputs = plan_for(library, factors), abi.describe_all(operands, spans)
    pool = threads.torch_parallel_for(os.getpid())
    schedule = abi.Schedule(batch, channels, parts, workers, pool, None, factors.along_time, *schedule_fields)

    workspace_bytes = library.flashbutterfly_workspace_bytes(plan, schedule, inputs, is_backward)
    workspace = memory.empty(operands.u, (-(-workspace_bytes // operands.u.itemsize),))  # aligned to 64 bytes
    schedule.workspace = workspace.data_ptr()
    # Direct sums write in the order of memory, and so find each page still in the cache that cleared it.
    for tensor in (workspace, *results) if factors.size else ():
        if tensor is not None and tensor.nbytes >= memory.HUGE_PAGE:
            threads.check(library.flashbutterfly_touch_pages(schedule, tensor.data_ptr(), tensor.nbytes))

    run = library.flashbutterfly_backward if is_backward else library.flashbutterfly_forward
    gradient = [abi.describe(grad_y, spans)] if is_backward else []
    threads.check(run(plan, schedule, inputs, *gradient, abi.describe_all(results, spans)))


@functools.lru_cache(maxsize=32)
def plan_for(library: ctypes.CDLL, factors: planner.Factors) -> abi.Plan:
    """Builds the core's plan for `factors`, and fills its twiddle tables."""
    radices, outer_levels, along_time = factors
    shapes = [(factors.size,), *([(factors.size, library.flashbutterfly_lanes())] if along_time else [])]
    tables = [torch.empty(shape, dtype=torch.complex64, device="cpu") for shape in shapes]
    pointers = (table.data_ptr() for table in tables)
    plan = abi.Plan(factors.size, len(radices), outer_levels, (ctypes.c_int64 * len(radices))(*radices), *pointers)
    plan.tables = tables  # they live as long as the plan that points into them
    if radices:
        library.flashbutterfly_fill_twiddles(plan)
    return plan
