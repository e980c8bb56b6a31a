"""A classifier's training loss, with smoothed labels, or with weights that make rare classes count like common ones."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hf_longconv.data.labels import MULTIPLE, REGRESSION, Labels
from hf_longconv.models.inputs_longconv import send

_ROWS_AT_ONCE = 4096  # a multi-label row's target has a number for every class


def balanced_weights(labels: Labels, rows: Sequence[list[str]]) -> Tensor:
    """Weights that give each class the same total over `rows`, and whose mean over them is 1.

    The shape is `(classes,)`. For multi-label data it is `(2, classes)`: the weights of a class's absence and presence.
    """
    if labels.problem_type == REGRESSION:
        raise ValueError("--class_weights is for classes, and these labels are numbers to regress; leave it out")
    if labels.problem_type == MULTIPLE:
        parts = (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))
        present = torch.stack([labels.targets(part).sum(0).long() for part in parts]).sum(0)
        counts = torch.stack([len(rows) - present, present])
    else:
        counts = labels.targets(rows).bincount(minlength=len(labels.names))
    return len(rows) / (counts.count_nonzero(0) * counts.clamp(min=1))


def weighted_loss(logits: Tensor, labels: Tensor, weights: Tensor | None, smoothing: float = 0.0) -> Tensor:
    """The mean of the rows' weighted losses. Only rows of one class take `smoothing`, or go without `weights`.

    torch would divide by the batch's own weights. A step would then depend on how it is split into passes.
    """
    logits = logits.float()
    weights = logits.new_ones(logits.shape[1]) if weights is None else send(weights, logits.device)
    if weights.ndim == 1:
        losses = functional.cross_entropy(logits, labels, reduction="none", label_smoothing=smoothing)
        return (losses * weights[labels]).mean()
    return functional.binary_cross_entropy_with_logits(logits, labels, weights[0].lerp(weights[1], labels))
