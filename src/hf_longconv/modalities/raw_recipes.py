"""The default recipes for raw input, which are signals, sound and DNA. Each follows from the data's size and length."""

import math
from collections.abc import Sequence
from typing import Any

from hf_longconv.training.recipes import Recipe, clamped, lasting

_WIDTH, _MOST_TAPS, _MOST_FRAMES = 64, 16384, 2048
# A run's work is counted in positions times layers. A step's fixed cost is about that of so many, and the most work
# takes about five minutes on two cores.
_STEP_WORK, _MOST_WORK = 15_000, 300_000_000
# On longer rows, free taps learn the training data by heart before they find a distance. Smooth kernels cannot.
_LONGEST_DNA_WITH_FREE_TAPS = 256
_FEWEST_TO_COMPARE = 1500  # rows. With fewer, the held-out ones would pick a checkpoint by chance


def signal_recipe(rows: int, lengths: Sequence[int], channels: int, is_sound: bool, fields: dict[str, Any]) -> Recipe:
    """The flags for so many signals, of which `lengths` are a sample. `fields` are those that the user has set."""
    length = _usual(lengths)
    frame = fields.get("frame_size") or _frame_size(length, channels)
    recipe: Recipe = {"frame_size": frame, "whitens_frames": str(frame > 1)}
    if is_sound:  # LayerNorm evens out loud and quiet moments
        recipe |= {"norm_type": "layer", "pooling": "mean_max", "num_hidden_layers": 4, "kernel_learning_rate": 0.1}
        recipe |= {"random_crop": 0.15, "random_stretch": 0.1, "random_sign": "true"}
    else:
        recipe |= {"random_crop": 0.3, "random_stretch": 0.15, "per_device_train_batch_size": 16}
    views = max(10_000, (50 if is_sound else 80) * rows)
    return _with_common_flags(recipe, rows, math.ceil(length / frame), views, fields)


def dna_recipe(rows: int, lengths: Sequence[int], fields: dict[str, Any]) -> Recipe:
    """The flags for so many sequences, of which `lengths` are a sample."""
    recipe: Recipe = {"pooling": "mean_max", "hidden_dropout": 0.2, "weight_decay": 0.3, "base_dropout": 0.03}
    positions, views = _usual(lengths) + 2, max(20_000, 16 * rows)  # with the marks of both ends
    if positions > _LONGEST_DNA_WITH_FREE_TAPS:
        recipe["kernel_form"], views = "recursive", max(80_000, views)
    return _with_common_flags(recipe, rows, positions, views, fields)


def _usual(lengths: Sequence[int]) -> int:
    """The length that nine in ten rows do not exceed."""
    return sorted(lengths)[len(lengths) * 9 // 10]


def _frame_size(length: int, channels: int) -> int:
    """A power of two near half the root of the length. Its samples fit the model's width, unless a signal is huge."""
    wanted = min(math.sqrt(length) / 2, _WIDTH / channels) if length >= 64 else 1
    return 2 ** round(math.log2(max(1, wanted, length / _MOST_FRAMES)))


def _with_common_flags(chosen: Recipe, rows: int, positions: int, views: int, fields: dict[str, Any]) -> Recipe:
    """Adds the flags that `chosen` leaves open, for a run that sees `views` rows if the limit on work allows."""
    recipe: Recipe = {"hidden_size": _WIDTH, "num_hidden_layers": 3, "bidirectional": "true", "norm_type": "batch"}
    recipe |= {"kernel_form": "decay", "kernel_length": min(positions, _MOST_TAPS), "squash": "0"}
    recipe |= {"learning_rate": 0.01, "kernel_learning_rate": 0.03, "max_grad_norm": 1, "label_smoothing_factor": 0.1}
    recipe |= {"per_device_train_batch_size": 32, "validation_split_percentage": 5} | chosen
    if (block := fields.get("block_type", "s4")) != "s4":  # the others have no BatchNorm
        recipe |= {"norm_type": "layer", "learning_rate": 0.003}
    if block == "hyena" or "kernel_init" in fields or fields.get("kernel_form") == "direct":  # these need a lower rate
        del recipe["kernel_form"], recipe["kernel_learning_rate"]
    batch = recipe["per_device_train_batch_size"] = clamped(4, 2**16 / positions, recipe["per_device_train_batch_size"])
    affordable = _MOST_WORK // (_STEP_WORK + batch * positions * recipe["num_hidden_layers"])
    steps = max(100, min(views // batch, affordable))
    return recipe | lasting(steps, evaluations=1 if rows < _FEWEST_TO_COMPARE else 2)
