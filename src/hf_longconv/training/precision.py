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
    if optimization.mixed_precision or "ACCELERATE_MIXED_PRECISION" in os.environ or options.use_cpu:
        return optimization
    if not (torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)):
        return optimization
    stopped = newest_progress(Path(options.output_dir)) if optimization.max_steps != 0 else None
    began_without = stopped is not None and stopped.settings.get("mixed_precision") is None
    # Accelerate keeps one precision for the life of a process, and so for all the stages of a curriculum.
    if began_without or (is_initialized() and AcceleratorState().mixed_precision != "bf16"):
        return optimization
    return dataclasses.replace(optimization, mixed_precision="bf16")
