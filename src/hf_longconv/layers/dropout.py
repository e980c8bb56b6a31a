"""Dropout on a sequence."""

from torch import Tensor, nn
from torch.nn import functional


class SequenceDropout(nn.Dropout):
    """Dropout on `(batch, length, features)`. If `tied`, a feature is dropped at all positions of a row at once."""

    def __init__(self, p: float, tied: bool) -> None:
        super().__init__(p)
        self.tied = tied

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and self.p):
            return x
        if self.tied:
            return x * functional.dropout(x.new_ones(x.shape[0], 1, x.shape[2]), self.p)
        return super().forward(x)
