"""Calls a convolution in a way that lets Opacus compute each row's gradient.

Opacus runs a module that has parameters again on each row of its first argument, and passes it nothing else. So under
Opacus, the gates and the layout must be applied outside the module.
"""

import torch
from torch import Tensor, nn

from hf_longconv.layers.layout import Layout
from hf_longconv.layers.streaming import ConvState


def convolve(
    conv: nn.Module, u: Tensor, layout: Layout | None, state: ConvState | None, **gates: Tensor | None
) -> Tensor:
    """Returns `conv(u, layout, state, **gates)`. Under Opacus, it passes `conv` only the gated signal."""
    if not (hasattr(conv, "ft_compute_sample_grad") and conv.training and torch.is_grad_enabled()):
        return conv(u, layout, state, **gates)
    if conv.settings.kernel_dropout:  # type: ignore[union-attr]
        raise ValueError("Opacus replays a convolution, and would drop other taps; set `kernel_dropout` to 0")
    if state is not None:
        if not state.is_empty():
            raise ValueError("Opacus cannot replay a convolution on the inputs in a `cache`")
        with torch.no_grad():
            conv(u, layout, state, **gates)
    in_gate, out_gate = gates.get("in_gate"), gates.get("out_gate")
    x = u if in_gate is None else u * in_gate
    if layout is None:
        y = conv(x)
    elif layout.image_width is not None:
        y = conv(x.unflatten(1, (-1, layout.image_width)))
    else:
        y = sum(Layout(real).convolve(conv, x, False) * real[..., None] for real in layout.masks_of_documents())
    return y if out_gate is None else y * out_gate
