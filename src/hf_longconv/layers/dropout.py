"""Dropout on a sequence."""

from torch import Tensor, nn
from torch.nn import functional


class SequenceDropout(nn.Dropout):
    """If `tied`, a feature of a `(batch, length, features)` signal is dropped along its whole row."""

    def __init__(self, p: float, tied: bool) -> None:
        super().__init__(p)
        self.tied = tied

    def forward(self, x: Tensor) -> Tensor:
        if self.tied and self.training and self.p:
            return x * functional.dropout(x.new_ones(len(x), 1, x.shape[2]), self.p)
        return super().forward(x)
