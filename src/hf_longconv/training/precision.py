"""Chooses the precision of a run whose flags do not."""

import dataclasses
import os
from pathlib import Path

import torch
from accelerate.state import AcceleratorState, is_initialized

from hf_longconv.training.checkpoints import newest_progress
from hf_longconv.training.options import Housekeeping, Optimization


def with_default_precision(optimization: Optimization, options: Housekeeping) -> Optimization:
    """Chooses bfloat16 on a GPU that has it, unless a flag, the launcher or a stopped run has chosen already."""
    if optimization.mixed_precision:
        return optimization
    stopped = newest_progress(Path(options.output_dir)) if optimization.max_steps != 0 else None
    began_with = None if stopped is None else stopped.settings.get("mixed_precision")
    if launcher := os.environ.get("ACCELERATE_MIXED_PRECISION"):  # a run may have begun with no launcher
        return dataclasses.replace(optimization, mixed_precision=began_with if began_with == launcher else None)
    has_it = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    if options.use_cpu or not has_it or (stopped is not None and began_with is None):
        return optimization
    # Accelerate keeps one precision for the life of a process, and so for all the stages of a curriculum.
    if is_initialized() and AcceleratorState().mixed_precision != "bf16":
        return optimization
    return dataclasses.replace(optimization, mixed_precision="bf16")
