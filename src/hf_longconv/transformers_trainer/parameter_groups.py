"""Splits a model's parameters into the optimiser groups of the paper."""

import math
from typing import Any

from torch import nn

from hf_longconv.models.convolution_longconv import ImplicitConv, LongConv

KERNEL_LEARNING_RATE = 1e-3  # the paper's, in most of its recipes


def parameter_groups(
    model: nn.Module, *, weight_decay: float, kernel_learning_rate: float = KERNEL_LEARNING_RATE
) -> list[dict[str, Any]]:
    """Returns parameter groups for any torch optimiser: `AdamW(parameter_groups(model, weight_decay=0.1), lr=3e-4)`.

    Kernels get their own learning rate and no weight decay, as Squash already shrinks them. Learned Butterfly blocks
    and Hyena's filter count as kernels. Frozen parameters and empty groups are left out.

    Args:
        model: The module whose parameters are grouped.
        weight_decay: The weight decay of matrices. Biases, norms and skip terms get none.
        kernel_learning_rate: The learning rate of the kernels. The other groups take the optimiser's.
    """
    if not 0 <= kernel_learning_rate < math.inf:
        raise ValueError(f"`kernel_learning_rate` must be finite and at least 0, got {kernel_learning_rate!r}")
    convs = [module for module in model.modules() if isinstance(module, LongConv | ImplicitConv)]
    kernels = {parameter for conv in convs for parameter in conv.parameters() if parameter is not conv.skip}
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    trained_kernels = [parameter for parameter in trained if parameter in kernels]
    others = [parameter for parameter in trained if parameter not in kernels]
    groups = [
        {"params": [parameter for parameter in others if parameter.ndim > 1], "weight_decay": weight_decay},
        {"params": [parameter for parameter in others if parameter.ndim <= 1], "weight_decay": 0.0},
        {"params": trained_kernels, "weight_decay": 0.0, "lr": kernel_learning_rate},
    ]
    return [group for group in groups if group["params"]]
