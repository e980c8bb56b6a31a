"""A model's body on its own weights, as the authors' code runs it: torch's layers, `conv1d` and `torch.fft`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


def plain_body(body: Any, source: Tensor) -> Tensor:
    """Returns the last hidden states of a `LongConvModel` with pre-norm S4-style or Hyena blocks."""
    hidden = body.get_input_embeddings()(source)
    hidden = body.dropout(hidden)
    for block in body.layers:
        hidden = _s4_block(block, hidden) if body.config.block_type == "s4" else _hyena_block(block, hidden)
    return _norm(body.norm, hidden)


def _norm(norm: nn.Module, x: Tensor) -> Tensor:
    if isinstance(norm, nn.BatchNorm1d):
        return nn.BatchNorm1d.forward(norm, x.flatten(0, 1)).view(x.shape)
    return norm(x)


def _convolve(conv: Any, x: Tensor) -> Tensor:
    """Convolves `(batch, channels, length)`, with any kernel over the future wrapped round the end of the other."""
    length = x.shape[2]
    past, *future = (kernel[:, :length] for kernel in conv.regularized(length))
    kernel = torch.cat([past, future[0].flip(1)], 1) if future else past
    y = torch.fft.irfft(torch.fft.rfft(x, 2 * length) * torch.fft.rfft(kernel, 2 * length))[..., :length]
    return y + x * conv.skip[:, None]


def _s4_block(block: Any, hidden: Tensor) -> Tensor:
    (conv,), mixer = block.mixer.convs, block.mixer
    features = mixer.dropout(functional.gelu(_convolve(conv, _norm(block.norm, hidden).mT).mT))
    return hidden + block.dropout(functional.glu(mixer.out_proj(features)))


def _hyena_block(block: Any, hidden: Tensor) -> Tensor:
    mixer, short, mlp = block.mixer, block.mixer.short_conv, block.mlp
    projected = mixer.in_proj(block.mixer_norm(hidden)).mT
    shortened = functional.conv1d(projected, short.weight, short.bias, padding=2, groups=len(short.bias))
    query, gate, value = shortened[..., : hidden.shape[1]].chunk(3, 1)
    hidden = hidden + mixer.out_proj((_convolve(mixer.long_conv, gate * value) * query).mT)
    return hidden + mlp.down_proj(functional.gelu(mlp.up_proj(block.mlp_norm(hidden)), approximate="tanh"))
