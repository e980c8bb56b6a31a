"""The product with one factor of a Butterfly matrix."""

import torch
from torch import Tensor


def block_product(blocks: Tensor, x: Tensor) -> Tensor:
    """Multiplies by a block-diagonal matrix. The permutation between two factors is a transposed view of `x`.

    Args:
        blocks: `(groups, outputs, inputs)`.
        x: `(batch, groups, inputs, columns)`, with any strides.
    """
    return torch.einsum("goi,bgic->bgoc", blocks, x)
