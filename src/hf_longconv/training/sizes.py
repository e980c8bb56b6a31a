"""Refuses a model that cannot fit, before any of its memory is taken."""

from collections.abc import Callable
from typing import Any

import psutil
import torch

_WEIGHT_BYTES, _TRAINED_WEIGHT_BYTES = 4, 16  # training adds a gradient and AdamW's two moments


def built_if_it_fits(build: Callable[[Any], Any], config: Any) -> Any:
    """Returns `build(config)`, or raises if training that model would need more memory than the machine has.

    With a GPU, the CPU's memory need only hold the weights.
    """
    with torch.random.fork_rng([]), torch.device("meta"):
        parameters = build(config).num_parameters()
    needed = parameters * (_WEIGHT_BYTES if torch.accelerator.is_available() else _TRAINED_WEIGHT_BYTES)
    if needed > (memory := psutil.virtual_memory().total + psutil.swap_memory().total):
        names = ("hidden_size", "num_hidden_layers", "intermediate_size", "kernel_length", "butterfly_block_size")
        sizes = ", ".join(f"--{name} {value}" for name in names if (value := getattr(config, name, None)))
        raise ValueError(
            f"the model has {parameters:,} parameters, which need {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. Lower its sizes: {sizes}"
        )
    return build(config)
