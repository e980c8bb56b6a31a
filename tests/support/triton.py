"""The Triton tests run on a GPU if there is one, and otherwise in Triton's interpreter."""

import importlib.util

import pytest
import torch

from flashbutterfly.triton import planner

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="needs a GPU")
needs_interpreter = pytest.mark.skipif(DEVICE != "cpu", reason="needs Triton's interpreter")


def in_chunks(problem):
    """Three passes over at least two chunks, even where the transform would fit on chip."""
    size = max(512, 1 << ((problem.length + max(problem.before, problem.after) - 1) // 2).bit_length())
    return planner.in_passes(problem, size, min(size // 2, 1024))


def forget_trials(monkeypatch):
    for name, empty in (("_tried", set()), ("_failures", {}), ("_replays", {})):
        monkeypatch.setattr(f"flashbutterfly.triton.guard.{name}", empty)
