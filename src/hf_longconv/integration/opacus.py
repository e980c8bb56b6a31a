"""Lets Opacus compute each row's gradient.

Opacus runs a module that has parameters again on each row of its first argument, and passes it nothing else. So under
Opacus, a convolution's gates and layout must be applied outside the module. Opacus announces itself only by setting an
attribute on a module, so the bases here watch for that.
"""

from typing import Any

import torch
from torch import Tensor, nn

from hf_longconv.models.inputs_longconv import WHOLE_ROWS, BatchLayout

_REPLAYED, _WRAPPED = "ft_compute_sample_grad", "autograd_grad_sample_hooks"


class ReplayedConvolution(nn.Module):
    """A base of `Convolution`. While Opacus has marked a convolution, that one is called through `_call`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == _REPLAYED and not hasattr(self, name):
            self.__class__ = type(type(self).__name__, (type(self),), {"__call__": _call})
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        if name == _REPLAYED:
            (self.__class__,) = type(self).__bases__


class OneSeriesARow:
    """A base of the forecaster, which under Opacus refuses rows of several series."""

    def __setattr__(self: Any, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == _WRAPPED:
            self.register_forward_pre_hook(_refuse_several_series, with_kwargs=True)


def _refuse_several_series(model: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
    if hasattr(model, _WRAPPED) and model.training and (args[0] if args else kwargs["past_values"]).shape[-1] > 1:
        raise ValueError("Opacus would take each series for a sample of its own; give each row one series")


def _call(conv: Any, u: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None, **gates: Any) -> Tensor:
    """Calls `conv`, and in training passes it only the gated signal."""

    def call(*args: Any, **kwargs: Any) -> Tensor:
        return nn.Module.__call__(conv, *args, **kwargs)

    if not (conv.training and torch.is_grad_enabled()):
        return call(u, layout, cache, **gates)
    if conv.config.kernel_dropout:
        raise ValueError("Opacus replays a convolution, and would drop other taps; set `kernel_dropout` to 0")
    if cache is not None:
        with torch.no_grad():
            call(u, layout, cache, **gates)
        if cache.whole.get_seq_length(cache.index) > u.shape[1]:
            raise ValueError("Opacus cannot replay a convolution on the inputs in a `cache`")
    in_gate, out_gate = gates.get("in_gate"), gates.get("out_gate")
    x = u if in_gate is None else u * in_gate
    if layout.image_width is not None:
        y = call(x.unflatten(1, (-1, layout.image_width)))
    elif layout.is_whole:
        y = call(x)
    else:
        real: Any = True if layout.real is None else layout.real
        numbers = layout.documents
        masks = [real] if numbers is None else [(numbers == number) & real for number in numbers.unique()]
        y = sum(BatchLayout(mask).convolve(call, x, False) * mask[..., None] for mask in masks)  # type: ignore[assignment]
    return y if out_gate is None else y * out_gate
