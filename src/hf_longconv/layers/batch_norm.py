"""BatchNorm that leaves padding out of its statistics."""

import torch
from torch import Tensor, nn


class MaskedBatchNorm(nn.BatchNorm1d):
    """BatchNorm of `(batch, length, features)`, whose statistics count only the tokens marked `real`."""

    def forward(self, x: Tensor, real: Tensor | None = None) -> Tensor:
        if real is None or not self.training:
            return super().forward(x.flatten(0, 1)).view(x.shape)
        assert self.running_mean is not None
        assert self.running_var is not None
        assert self.momentum is not None
        # Weighted sums, because picking the real tokens would give a compiled graph a shape that depends on the data.
        with torch.autocast(x.device.type, enabled=False):
            tokens = x.flatten(0, 1).to(torch.promote_types(x.dtype, torch.float32))
            count = real.sum().to(tokens.dtype)
            weights = real.flatten() / count.clamp(min=1)
            mean = weights @ tokens
            centred = tokens - mean
            variance = weights @ centred.square()
            with torch.no_grad():
                rate = self.momentum * (count > 1)  # a single token gives no estimate of the variance
                self.running_mean += rate * (mean - self.running_mean)
                self.running_var += rate * (variance * count / (count - 1).clamp(min=1) - self.running_var)
            normed = torch.addcmul(self.bias, centred, self.weight * (variance + self.eps).rsqrt())
        return normed.view(x.shape).to(x.dtype)
