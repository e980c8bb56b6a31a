"""Computes one matrix product for each group, which is all that `block_product` and its gradients need.

A stack of matrices is `(groups, row digit, row digit, column digit, column digit)`, with any strides. The row index is
split over two axes, its "digits": `row = high * low_size + low`. The column index is split in the same way.
"""

import torch
from torch import Tensor

from flashbutterfly import backends, triton
from flashbutterfly.direct import grouped_product
from flashbutterfly.fallback import give_way

_FEW_COLUMNS = 32  # below this, a call for each group costs more than a copy of the result


def transposed(matrices: Tensor) -> Tensor:
    """Returns a view of each matrix with its rows and columns swapped."""
    return matrices.permute(0, 3, 4, 1, 2)


def batch_by_columns(signal: Tensor) -> Tensor:
    """Views `(batch, groups, i, j, columns)` as one matrix for each group: `(groups, i, j, batch, columns)`."""
    return signal.movedim(0, 3)


def run(a: Tensor, b: Tensor, out: Tensor, requested: str) -> None:
    """Writes `a[g] @ b[g]` into `out[g]` for each group `g`, on the requested backend."""
    if not (a.numel() and b.numel()):
        out.zero_()
        return
    name = backends.resolve(requested, out)
    reason = name == "triton" and triton.why_unavailable()
    if name != "torch" and (reason := reason or backends.why_unfit(requested, name, out)):
        give_way(requested, reason)
    elif name == "cpu":
        return _by_blas(a, b, out)
    elif name == "triton":
        from flashbutterfly.triton.matmul import guarded_matmul  # imports Triton

        return guarded_matmul(a, b, out, requested)
    out.copy_(grouped_product(a, b))


def by_formula(blocks: Tensor, x: Tensor) -> Tensor:
    """Computes `block_product` in plain torch."""
    return torch.einsum("gopij,bgijc->bgopc", blocks, x).contiguous()


def _by_blas(a: Tensor, b: Tensor, out: Tensor) -> None:
    """Computes the product on a CPU, with torch's BLAS.

    BLAS reads and writes a slice of a wider matrix in place, so only a swapped digit costs a copy.
    """
    if out.shape[4] > 1 and not _is_matrix(out):  # the learned transform: a long row for each entry of the batch
        torch.matmul(_flat(a), b.movedim(3, 0).flatten(2, 3), out=out.movedim(3, 0).flatten(2, 3))
    elif out.shape[3] * out.shape[4] < _FEW_COLUMNS:
        out.copy_(torch.bmm(_flat(a), _flat(b)).view(out.shape))
    else:
        for left, right, target in zip(_flat(a), _flat(b), _flat(out), strict=True):
            torch.mm(left, right, out=target)


def _is_matrix(matrices: Tensor) -> bool:
    """Returns whether the row digits, and the column digits, each merge into one axis without a copy."""
    sizes, strides = matrices.shape, matrices.stride()
    return all(1 in sizes[high : high + 2] or strides[high] == sizes[high + 1] * strides[high + 1] for high in (1, 3))


def _flat(matrices: Tensor) -> Tensor:
    """Merges the digits, giving `(groups, rows, columns)`.

    If that takes a copy, the copy keeps its source's innermost direction, since transposing is slow.
    """
    if min(matrices.stride(axis) if matrices.shape[axis] > 1 else 1 << 62 for axis in (1, 2)) == 1:
        return transposed(matrices).flatten(3).flatten(1, 2).mT
    return matrices.flatten(3).flatten(1, 2)
