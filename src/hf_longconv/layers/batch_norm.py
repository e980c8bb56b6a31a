"""BatchNorm that leaves padding out of its statistics."""

from typing import cast

import torch
from torch import Tensor, nn

from flashbutterfly.cpu.chain import can_take
from flashbutterfly.cpu.reductions import fused_batch_norm


class MaskedBatchNorm(nn.BatchNorm1d):
    """BatchNorm of `(batch, length, features)`, whose statistics count only the tokens marked `real`."""

    def forward(self, x: Tensor, real: Tensor | None = None) -> Tensor:
        # Not in a checkpoint's code.
        if (
            self.training
            and real is None
            and self.momentum
            and self.affine
            and self.track_running_stats
            and can_take(x)
        ):
            real = x.new_ones(x.shape[:2], dtype=torch.bool)
            cast(Tensor, self.num_batches_tracked).add_(1)  # as torch's own would
        if real is None or not self.training:
            return super().forward(x.flatten(0, 1)).view(x.shape)
        normed, mean, variance = fused_batch_norm(normalise_real, x, real, self.weight, self.bias, self.eps)
        with torch.no_grad():
            count = real.sum().to(mean.dtype)
            rate = cast(float, self.momentum) * (count > 1)  # a single token gives no estimate of the variance
            unbiased = variance * count / (count - 1).clamp(min=1)
            for running, value in ((self.running_mean, mean), (self.running_var, unbiased)):
                cast(Tensor, running).add_(rate * (value - running))
        return normed


def normalise_real(x: Tensor, real: Tensor, weight: Tensor, bias: Tensor, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """Normalises `x` by the mean and variance of the `real` tokens. Returns those two as well."""
    # Weighted sums, because picking the real tokens would give a compiled graph a shape that depends on the data.
    with torch.autocast(x.device.type, enabled=False):
        tokens = x.flatten(0, 1).to(torch.promote_types(x.dtype, torch.float32))
        weights = real.flatten() / real.sum().to(tokens.dtype).clamp(min=1)
        mean = weights @ tokens
        centred = tokens - mean
        variance = weights @ centred.square()
        normed = torch.addcmul(bias, centred, weight * (variance + eps).rsqrt())
    return normed.view(x.shape).to(x.dtype), mean, variance
