"""Applies position-wise steps in turn, and fuses those that the C++ core knows into one pass over the memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from flashbutterfly.cpu.chain import GROUP, MOST_STAGES, FusedStep, can_take, repays_product, run_chain
from hf_longconv.fast.switch import may_run
from hf_longconv.models.mixers_longconv import SequenceDropout

Step = Callable[[Tensor], Tensor]
tanh_gelu = nn.GELU("tanh")
_ACTIVATIONS: dict[Step, str] = {functional.gelu: "gelu", tanh_gelu: "tanh_gelu", functional.glu: "glu"}
_WEIGHTED: dict[type, str] = {nn.Linear: "linear", nn.LayerNorm: "layer_norm", nn.RMSNorm: "rms_norm"}


def chain(x: Tensor, *steps: Step, residual: Tensor | None = None) -> Tensor:
    """Applies each step in turn to `x`, `(batch, length, features)`, and adds any `residual`.

    A step may be any function or module. It is called as usual unless it is a stock one, and `x` is a large float32
    tensor on the CPU.
    """
    fused: list[FusedStep] = []
    width, may_fuse = x.shape[-1], x.is_cpu and may_run()
    for step in steps:
        if may_fuse and type(step) is SequenceDropout and not (step.training and step.p) and may_run(step):
            continue
        if may_fuse and len(fused) < MOST_STAGES and (twin := fused_twin(step, x, width)):
            fused.append(twin)
            width = twin.outputs(width)
        else:
            x, fused = step(run_chain(x, fused) if fused else x), []
            width = x.shape[-1]
    shape = (*x.shape[:-1], width)
    if fused and residual is not None and residual.shape == shape and can_take(x, residual, width=width):
        return run_chain(x, fused, residual)
    x = run_chain(x, fused) if fused else x
    return x if residual is None else residual + x


def fused_twin(step: Any, x: Tensor, width: int) -> FusedStep | None:
    """Returns the core's step that computes `step` on `width` features at the positions of `x`, if there is one."""
    is_linear = type(step) is nn.Linear
    if not can_take(x, width=step.out_features if is_linear else width):
        return None
    if isinstance(step, nn.Module) and not may_run(step):
        return None
    if kind := _ACTIVATIONS.get(step):
        return None if kind == "glu" and width % (2 * GROUP) else FusedStep(kind)
    if type(step) is SequenceDropout:
        return fused_dropout(step.p, x.shape[1] if step.tied else 1) if step.training and 0 < step.p < 1 else None
    if not (kind := _WEIGHTED.get(type(step))) or (weight := step.weight) is None:
        return None
    bias, shape = getattr(step, "bias", None), (step.out_features, width) if is_linear else (width,)
    has_right_shapes = weight.shape == shape and (bias is None or bias.shape == shape[:1])
    if not (has_right_shapes and can_take(x, weight, bias, width=shape[0])):
        return None
    if not is_linear:
        return None if step.eps is None else FusedStep(kind, weight, bias, step.eps)
    fits = width % GROUP == 0 or not x.requires_grad
    return FusedStep(kind, weight, bias) if fits and repays_product(x.shape[:-1].numel(), weight.numel()) else None


def fused_dropout(rate: float, span: int = 1) -> FusedStep:
    """Returns a step of dropout, with a seed from torch's generator. `span` neighbouring positions share a mask."""
    return FusedStep("dropout", number=rate, seed=int(torch.empty((), dtype=torch.int64).random_()), span=span)
