"""A stage of the learned transform as one Triton launch: the product, the twiddles and the permutation."""

from typing import Any

import torch
from torch import Tensor

from flashbutterfly import backends, triton
from flashbutterfly.butterfly.matmul import batch_by_columns, transposed
from flashbutterfly.direct import Twiddles
from flashbutterfly.transforms import has_tangent, is_eager


def can_fuse_stage(blocks: Tensor, x: Tensor, backend: str) -> bool:
    """Returns whether Triton would run a stage's product, on ordinary tensors."""
    if backends.resolve(backend, x) != "triton" or triton.why_unavailable() or backends.why_unfit(backend, "triton", x):
        return False
    return x.numel() > 0 and is_eager(blocks, x) and not has_tangent(blocks, x)


def fused_stage(blocks: Tensor, x: Tensor, twiddles: Tensor | None, inverse: bool, backend: str) -> Tensor:
    """Returns `twiddles * block_product(blocks, x)` or, if `inverse`, the transpose of that map, applied to `x`.

    In `blocks` and `twiddles`, the first row digit is the real or the imaginary part.
    The last two axes of a forward result are swapped in memory, which is the order that the next stage reads.
    """
    return _Stage.apply(blocks, x, twiddles, inverse, backend)


class _Stage(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, x: Tensor, twiddles: Tensor | None, inverse: bool, backend: str) -> Tensor:
        ctx.save_for_backward(blocks, x, twiddles)
        ctx.inverse, ctx.backend = inverse, backend
        shape = len(x), len(blocks), *(blocks.shape[3:] if inverse else blocks.shape[1:3]), x.shape[4]
        order = (0, 1, 2, 3, 4) if inverse else (0, 1, 2, 4, 3)
        y = torch.empty_permuted(shape, order, dtype=x.dtype, device=x.device)
        if inverse:
            turns = Twiddles(b=_repeated(twiddles, x))
            _multiply(transposed(_paired(blocks)), _paired(batch_by_columns(x)), batch_by_columns(y), turns, backend)
        else:
            turns = Twiddles(out=_repeated(twiddles, y))
            _multiply(_paired(blocks), batch_by_columns(x), _paired(batch_by_columns(y)), turns, backend)
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        (blocks, x, twiddles), (wants_blocks, wants_x, *_) = ctx.saved_tensors, ctx.needs_input_grad
        after, before = (x, grad_y) if ctx.inverse else (grad_y, x)
        grad_blocks = _BlocksGradient.apply(after, before, twiddles, ctx.backend) if wants_blocks else None
        grad_x = fused_stage(blocks, grad_y, twiddles, not ctx.inverse, ctx.backend) if wants_x else None
        return grad_blocks, grad_x, None, None, None


class _BlocksGradient(torch.autograd.Function):
    """Sums the outer products of a signal `after` the stage, with its twiddles undone, and of one `before` it."""

    @staticmethod
    def forward(ctx: Any, after: Tensor, before: Tensor, twiddles: Tensor | None, backend: str) -> Tensor:
        ctx.save_for_backward(after, before, twiddles)
        ctx.backend = backend
        grad, turns = after.new_empty(*after.shape[1:4], *before.shape[2:4]), Twiddles(a=_repeated(twiddles, after))
        _multiply(_paired(batch_by_columns(after)), transposed(batch_by_columns(before)), _paired(grad), turns, backend)
        return grad

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        after, before, twiddles = ctx.saved_tensors
        grad_after = fused_stage(direction, before, twiddles, False, ctx.backend)
        return grad_after, fused_stage(direction, after, twiddles, True, ctx.backend), None, None


def _paired(matrices: Tensor) -> Tensor:
    """Puts each imaginary row right after its real one, so that a tile holds both."""
    return matrices.transpose(1, 2)


def _repeated(twiddles: Tensor | None, signal: Tensor) -> Tensor | None:
    """Views the twiddles as matrices with an entry for each of `signal`'s."""
    return None if twiddles is None else _paired(batch_by_columns(twiddles.expand_as(signal)))


def _multiply(a: Tensor, b: Tensor, out: Tensor, twiddles: Twiddles, backend: str) -> None:
    from flashbutterfly.triton.matmul import guarded_matmul  # imports Triton

    guarded_matmul(a, b, out, backend, twiddles)
