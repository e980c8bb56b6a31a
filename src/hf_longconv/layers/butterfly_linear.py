"""A linear layer whose matrix is a Butterfly (Monarch) matrix."""

import torch
from torch import Tensor, nn

from flashbutterfly.butterfly import block_product
from flashbutterfly.transforms import is_transformed


class ButterflyLinear(nn.Module):
    """A linear layer whose matrix is two block-diagonal factors with a permutation between them.

    Inputs and outputs come in blocks of `block_size`. `first` maps each input block to `rank` numbers for each output
    block. `second` maps the numbers that an output block receives to its features. So in the equivalent dense matrix,
    each `block_size × block_size` square has rank `rank`.
    """

    def __init__(self, in_features: int, out_features: int, block_size: int, rank: int, std: float = 0.02) -> None:
        """Starts with the output variance of a dense layer whose weights have the standard deviation `std`."""
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        inputs, outputs = in_features // block_size, out_features // block_size
        self.first = nn.Parameter(torch.empty(inputs, outputs, rank, block_size))
        self.second = nn.Parameter(torch.empty(outputs, block_size, inputs, rank))
        self.bias = nn.Parameter(torch.zeros(out_features))
        self.factor_std = (std**2 / rank) ** 0.25  # a dense weight is a sum of `rank` products of two of these
        for factor in (self.first, self.second):
            nn.init.normal_(factor, std=self.factor_std)

    def forward(self, x: Tensor, backend: str = "auto") -> Tensor:
        inputs, _, _, block_size = self.first.shape
        sent = block_product(self.first[:, :, :, None], x.reshape(-1, inputs, 1, block_size, 1), backend=backend)
        y = block_product(self.second[:, None], sent.transpose(1, 2), backend=backend)
        bias = self.bias.view(y.shape[1:])
        y = y + bias if is_transformed() else y.add_(bias)  # allocating a result costs as much as the sum
        return y.view(*x.shape[:-1], self.out_features)

    @torch.no_grad()
    def project(self, weight: Tensor) -> None:
        """Fits the factors to a dense `(out, in)` matrix, by an SVD of each square (Dao et al. 2022)."""
        inputs, outputs, rank, block_size = self.first.shape
        weight = weight.cpu()  # not every device has float64
        squares = weight.double().reshape(outputs, block_size, inputs, block_size).transpose(1, 2)
        left, values, right = torch.linalg.svd(squares)
        scales = values[..., :rank].sqrt()
        self.first.copy_((scales[..., None] * right[:, :, :rank]).transpose(0, 1).to(self.first.dtype))
        self.second.copy_((left[..., :rank] * scales[:, :, None]).transpose(1, 2).to(self.second.dtype))

    def extra_repr(self) -> str:
        *_, rank, block_size = self.first.shape
        return f"in_features={self.in_features}, out_features={self.out_features}, {block_size=}, {rank=}"
