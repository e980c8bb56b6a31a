"""Splits a model's parameters into the optimiser groups of the paper."""

import math
from typing import Any

from torch import nn

from hf_longconv.models.convolution_longconv import ImplicitConv, LongConv
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from hf_longconv.models.modes_longconv import ModalConv

KERNEL_LEARNING_RATE = 1e-3  # the paper's, in most of its recipes


def parameter_groups(
    model: nn.Module,
    *,
    weight_decay: float,
    kernel_learning_rate: float = KERNEL_LEARNING_RATE,
    butterfly_learning_rate: float | None = None,
) -> list[dict[str, Any]]:
    """Returns parameter groups for any torch optimiser: `AdamW(parameter_groups(model, weight_decay=0.1), lr=3e-4)`.

    Kernels get their own learning rate and no weight decay, as Squash already shrinks them. Learned Butterfly blocks
    and Hyena's filter count as kernels. Frozen parameters and empty groups are left out.

    Args:
        model: The module whose parameters are grouped.
        weight_decay: The weight decay of matrices. Biases, norms and skip terms get none.
        kernel_learning_rate: The learning rate of the kernels. The other groups take the optimiser's.
        butterfly_learning_rate: A separate learning rate, with no weight decay, for Butterfly matrices. Without it,
            the factors of Butterfly GPT-2's MLPs count as matrices, and a learned transform's blocks as kernels.
    """
    rates = {"kernel_learning_rate": kernel_learning_rate, "butterfly_learning_rate": butterfly_learning_rate}
    for name, rate in rates.items():
        if rate is not None and not 0 <= rate < math.inf:
            raise ValueError(f"`{name}` must be finite and at least 0, got {rate!r}")
    convs = [module for module in model.modules() if isinstance(module, LongConv | ImplicitConv | ModalConv)]
    factors = set() if butterfly_learning_rate is None else _butterfly_matrices(model)
    kernels = {x for conv in convs for x in conv.parameters() if x is not conv.skip} - factors
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    others = [parameter for parameter in trained if parameter not in kernels and parameter not in factors]
    groups = [
        {"params": [parameter for parameter in others if parameter.ndim > 1], "weight_decay": weight_decay},
        {"params": [parameter for parameter in others if parameter.ndim <= 1], "weight_decay": 0.0},
        {"params": [x for x in trained if x in kernels], "weight_decay": 0.0, "lr": kernel_learning_rate},
        {"params": [x for x in trained if x in factors], "weight_decay": 0.0, "lr": butterfly_learning_rate},
    ]
    return [group for group in groups if group["params"]]


def _butterfly_matrices(model: nn.Module) -> set[nn.Parameter]:
    """Returns the factors of Butterfly MLPs and the blocks of learned transforms, and raises if there are none."""
    found = {x for layer in model.modules() if isinstance(layer, ButterflyLinear) for x in (layer.first, layer.second)}
    found |= {conv.butterfly for conv in model.modules() if isinstance(conv, LongConv) and conv.butterfly is not None}
    if not found:
        raise ValueError("`butterfly_learning_rate` is set, but this model has no Butterfly MLP or learned transform")
    return found
