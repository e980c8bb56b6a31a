"""The names of the splits, and the draw that takes validation examples out of training examples."""

from pathlib import Path

import numpy

SPLITS = ("train", "validation", "test")
_SEED = 0  # not the run's, so that every run holds out the same examples


def given_files(source: object) -> dict[str, Path]:
    """Those of `train_file`, `validation_file` and `test_file` that are set."""
    return {split: Path(name) for split in SPLITS if (name := getattr(source, f"{split}_file"))}


def draw_held_out(count: int, percentage: float) -> tuple[numpy.ndarray, numpy.ndarray]:
    """The indices that are kept, and those that are held out. Of two examples or more, neither part is empty."""
    held = min(max(1, round(count * percentage / 100)), count - 1)
    order = numpy.random.default_rng(_SEED).permutation(count)
    return order[held:], order[:held]
