"""BatchNorm that leaves padding out of its statistics."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from flashbutterfly.cpu.chain import can_take
from flashbutterfly.cpu.reductions import fused_batch_norm
from hf_longconv.layers.recording import is_recomputing


class MaskedBatchNorm(nn.BatchNorm1d):
    """BatchNorm of `(batch, length, features)`, whose statistics count only the tokens marked `real`."""

    def forward(self, x: Tensor, real: Tensor | None = None) -> Tensor:
        # Not in a checkpoint's code.
        if self.training and real is None and self.affine and self.track_running_stats and can_take(x):
            real = x.new_ones(x.shape[:2], dtype=torch.bool)
        if real is None or not self.training:
            return super().forward(x.flatten(0, 1)).view(x.shape)
        normed, mean, variance = fused_batch_norm(normalise_real, x, real, self.weight, self.bias, self.eps)
        with torch.no_grad():
            count = real.sum().to(mean.dtype)
            batches = cast(Tensor, self.num_batches_tracked).add_(count > 1)  # one token has no variance
            rate = (1 / batches.clamp(min=1) if self.momentum is None else self.momentum) * (count > 1)
            cast(Tensor, self.running_mean).add_(rate * (mean - self.running_mean))
            cast(Tensor, self.running_var).add_(rate * (variance * count / (count - 1).clamp(min=1) - self.running_var))
        return normed


def run_batch_norm(norm: nn.Module, x: Tensor, real: Tensor | None) -> Tensor:
    """Applies a `MaskedBatchNorm`, or torch's `SyncBatchNorm` in its place. A recomputed pass changes no statistics."""
    call: Callable[..., Tensor] = norm
    if is_recomputing():
        spare = {name: buffer.clone() for name, buffer in norm.named_buffers()}
        call = lambda *inputs: torch.func.functional_call(norm, spare, inputs)  # noqa: E731
    if not any(isinstance(part, nn.SyncBatchNorm) for part in norm.modules()):  # an adapter may wrap it
        return call(x, real)
    if real is None or not norm.training:
        return call(x.flatten(0, 1)).view(x.shape)
    return x.index_put((real,), call(x[real]).to(x.dtype))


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
