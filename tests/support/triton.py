"""The Triton tests run on a GPU if there is one, and otherwise in Triton's interpreter."""

import dataclasses
import importlib.util

import pytest
import torch

from flashbutterfly.triton.planner import Plan, make_plan
from flashbutterfly.triton.tiles import Tile

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
A100_SHARED_BYTES = 163 << 10

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
needs_interpreter = pytest.mark.skipif(DEVICE != "cpu", reason="needs Triton's interpreter")


def three_pass_plan(problem, shared_bytes):
    """Three passes over two chunks, even where the transform would fit on chip."""
    plan = make_plan(problem, shared_bytes)
    if plan.outer:
        return plan
    size = max(32, problem.size)
    half = make_plan(problem._replace(size=size // 2, adjacent_channels=1), shared_bytes).inner
    rows = min(32, 4096 // half.points)
    outer = Tile(size, rows, (2,), size // 4, size // 2, problem.precise)
    return Plan(dataclasses.replace(half, size=size, rows=rows), outer, plan.copies)
