"""Plain forms of what the package does faster: dropout, chains of position-wise steps, and decoding with a cache."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import DynamicLayer

from hf_longconv.layers.layout import Layout

cat, chunk, drop_taps, on_host, send = torch.cat, torch.chunk, functional.dropout, Tensor.detach, Tensor.to
convolve = project_out = run_batch_norm = nn.Module.__call__
is_exporting = torch.compiler.is_exporting


def chain(x: Tensor, *steps: Any, residual: Tensor | None = None) -> Tensor:
    """Applies each step in turn to `x`, and adds any `residual`."""
    for step in steps:
        x = step(x)
    return x if residual is None else residual + x


def project_in(x: Tensor, _layout: Any, _conv: Any, *linears: Any) -> list[Tensor]:
    """Returns each of the `linears` applied to `x`."""
    return [linear(x) for linear in linears]


def hand_over(x: Tensor, *_: Any) -> Tensor:
    """Returns `x` in autocast's dtype, as a linear layer would give it."""
    is_cast = not x.is_meta and x.dtype != torch.float64 and torch.is_autocast_enabled(x.device.type)
    return x.to(torch.get_autocast_dtype(x.device.type)) if is_cast else x


def is_recorded() -> bool:
    """Returns whether this pass will be replayed on other inputs, and so must not branch on their values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def conv_states(block: Any, cache: Any, *_: Any) -> Any:
    """Returns, for each convolution of a block, the cache and the index of the layer that holds its inputs."""
    if cache is None:
        return None
    depth = block.config.num_hidden_layers
    indices = range(block.layer_idx, block.mixer.convolutions * depth, depth)
    cache.layers += [DynamicLayer() for _ in range(indices[-1] + 1 - len(cache.layers))]
    return [(cache, index) for index in indices]


def continue_convolution(conv: Any, state: Any, x: Tensor, real: Tensor | None) -> Tensor:
    """Appends `x` to a cache's keys, and its mask to the values, and convolves the whole history again."""
    flags = torch.ones_like(x[..., 0]) if real is None else real.to(x.dtype)
    keys, values = state[0].update(x[:, None], flags[:, None, :, None], state[1])
    layout = None if not is_recorded() and values.all() else Layout(values[:, 0, :, 0].bool())
    return conv.whole(keys[:, 0], layout)[:, -x.shape[1] :]
