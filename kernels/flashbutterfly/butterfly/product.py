"""The `block_product` operator, with its argument checks and its gradients."""

from typing import Any

import torch
from torch import Tensor

from flashbutterfly import backends
from flashbutterfly.butterfly import matmul
from flashbutterfly.butterfly.matmul import batch_by_columns
from flashbutterfly.transforms import NAMESPACE, differentiable, is_exporting, vmap_as_groups
from flashbutterfly.validation import is_autocasting, refuse_tangents


def block_product(blocks: Tensor, x: Tensor, *, backend: str = "auto") -> Tensor:
    """Multiplies `x` by a block-diagonal matrix, such as one factor of a Butterfly matrix.

        y[b, g, o, p, c] = sum over i, j of blocks[g, o, p, i, j] * x[b, g, i, j, c]

    A block's row index is split over two axes, or "digits", `(o, p)`, and its column index over `(i, j)`. The
    permutation between two factors swaps a digit with the group. So it is a transposed view of `x`, and a backend can
    fold it into its loads.

    Args:
        blocks: The blocks on the diagonal, one for each group: `(groups, o, p, i, j)`.
        x: The input, `(batch, groups, i, j, columns)`, with any strides. Outside autocast, its dtype must be that of
            `blocks`.
        backend: One of the names that `long_conv` takes. `"torch"` and `"direct"` both compute the formula above in
            plain torch.

    Returns:
        A contiguous tensor of shape `(batch, groups, o, p, columns)`.
    """
    if backend not in backends.BACKENDS:
        raise ValueError(f"`backend` must be one of {backends.BACKENDS}, got {backend!r}")
    if blocks.ndim != 5 or x.ndim != 5 or x.shape[1:4] != (len(blocks), *blocks.shape[3:]):
        raise ValueError(
            "`blocks` and `x` must have shapes (groups, o, p, i, j) and (batch, groups, i, j, columns), "
            f"got {tuple(blocks.shape)} and {tuple(x.shape)}"
        )
    if blocks.device != x.device:
        raise ValueError(f"`blocks` is on device {blocks.device}, but `x` is on {x.device}")
    if not (blocks.is_floating_point() and x.is_floating_point()):
        raise TypeError(f"`blocks` and `x` must have a real floating-point dtype, got {blocks.dtype} and {x.dtype}")
    if is_autocasting(x) and x.dtype != torch.float64:  # as for any matrix product
        blocks, x = (tensor.to(torch.get_autocast_dtype(x.device.type)) for tensor in (blocks, x))
    if blocks.dtype != x.dtype:
        raise TypeError(f"`blocks` must have the dtype of `x`, {x.dtype}, got {blocks.dtype}")
    if backend in ("torch", "direct") or is_exporting():
        return matmul.by_formula(blocks, x)
    refuse_tangents("block_product", blocks, x)
    return _product(blocks, x, backend)


@torch.library.custom_op(f"{NAMESPACE}::block_product", mutates_args=())
def _product_operator(blocks: Tensor, x: Tensor, backend: str) -> Tensor:
    y = _empty_product(blocks, x, backend)
    matmul.run(blocks, batch_by_columns(x), batch_by_columns(y), backend)
    return y


@torch.library.custom_op(f"{NAMESPACE}::block_gradient", mutates_args=())
def _gradient_operator(grad_y: Tensor, x: Tensor, backend: str) -> Tensor:
    grad_blocks = _empty_gradient(grad_y, x, backend)
    matmul.run(batch_by_columns(grad_y), matmul.transposed(batch_by_columns(x)), grad_blocks, backend)
    return grad_blocks


def _empty_product(blocks: Tensor, x: Tensor, backend: str) -> Tensor:
    return x.new_empty(x.shape[0], *blocks.shape[:3], x.shape[4])


def _empty_gradient(grad_y: Tensor, x: Tensor, backend: str) -> Tensor:
    return x.new_empty(*grad_y.shape[1:4], *x.shape[2:4])


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, ctx.backend = inputs
    ctx.save_for_backward(*tensors)


def _differentiate_product(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
    (blocks, x), (wants_blocks, wants_x, _) = ctx.saved_tensors, ctx.needs_input_grad
    return (
        _gradient(grad_y, x, ctx.backend) if wants_blocks else None,
        _product(matmul.transposed(blocks), grad_y, ctx.backend) if wants_x else None,
        None,
    )


def _differentiate_gradient(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
    """Differentiates the blocks' gradient, which gives `block_product` its second derivative."""
    grad_y, x = ctx.saved_tensors
    return _product(direction, x, ctx.backend), _product(matmul.transposed(direction), grad_y, ctx.backend), None


_product_operator.register_fake(_empty_product)
_gradient_operator.register_fake(_empty_gradient)
_product = differentiable(_product_operator, _save, _differentiate_product)
_gradient = differentiable(_gradient_operator, _save, _differentiate_gradient)
vmap_as_groups(_product_operator, [0, 1, None], [1])
vmap_as_groups(_gradient_operator, [1, 1, None], [0])
