"""Applies position-wise steps in turn, and fuses those that the C++ core knows into one pass over the memory."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from flashbutterfly.cpu.chain import GROUP, MOST_STAGES, Stage, can_take, repays_product, run_chain
from flashbutterfly.transforms import is_eager
from hf_longconv.layers.dropout import SequenceDropout
from hf_longconv.layers.recording import is_recomputing

Step = Callable[[Tensor], Tensor]
tanh_gelu = nn.GELU("tanh")
_ACTIVATIONS: dict[Step, str] = {functional.gelu: "gelu", tanh_gelu: "tanh_gelu", functional.glu: "glu"}
_WEIGHTED: dict[type, str] = {nn.Linear: "linear", nn.LayerNorm: "layer_norm", nn.RMSNorm: "rms_norm"}
_WAS_HOOKED = weakref.WeakKeyDictionary[nn.Module, bool]()


def chain(x: Tensor, *steps: Step, residual: Tensor | None = None) -> Tensor:
    """Applies each step in turn to `x`, `(batch, length, features)`, and adds any `residual`.

    A step may be any function or module. It is called as usual unless it is a stock one with no hook, and `x` is a
    large float32 tensor on the CPU in an eager pass. So adapters, hooks, compilers and exporters see plain torch.
    """
    stages: list[Stage] = []
    width, may_fuse = x.shape[-1], x.is_cpu and is_eager(x)
    for step in steps:
        if may_fuse and _is_idle_dropout(step):
            continue
        if may_fuse and len(stages) < MOST_STAGES and (stage := _as_stage(step, x, width)):
            stages.append(stage)
            width = stage.outputs(width)
        else:
            x, stages = step(run_chain(x, stages) if stages else x), []
            width = x.shape[-1]
    shape = (*x.shape[:-1], width)
    if stages and residual is not None and residual.shape == shape and can_take(x, residual, width=width):
        return run_chain(x, stages, residual)
    x = run_chain(x, stages) if stages else x
    return x if residual is None else residual + x


def is_hooked(module: nn.Module) -> bool:
    """Returns whether a call of `module` runs anything besides its class's `forward`.

    A recomputed pass gets the first pass's answer, for it must take the same path though a hook has since been removed.
    """
    hooks = module._forward_hooks, module._forward_pre_hooks, module._backward_hooks, module._backward_pre_hooks
    hooked = any(hooks) or "forward" in vars(module) or bool(nn.modules.module._has_any_global_hook())
    if is_recomputing():
        return _WAS_HOOKED.get(module, hooked)
    if not torch.compiler.is_compiling():
        _WAS_HOOKED[module] = hooked
    return hooked


def dropout_stage(rate: float, span: int = 1) -> Stage:
    """Returns a stage of dropout, with a seed from torch's generator. `span` neighbouring positions share a mask."""
    return Stage("dropout", number=rate, seed=int(torch.empty((), dtype=torch.int64).random_()), span=span)


def _is_idle_dropout(step: Any) -> bool:
    return type(step) is SequenceDropout and not ((step.training and step.p) or is_hooked(step))


def _as_stage(step: Any, x: Tensor, width: int) -> Stage | None:
    """Returns the stage that computes `step` on `width` features at the positions of `x`, or None if there is none."""
    is_linear = type(step) is nn.Linear
    if not can_take(x, width=step.out_features if is_linear else width):
        return None
    if isinstance(step, nn.Module) and is_hooked(step):
        return None
    if kind := _ACTIVATIONS.get(step):
        return None if kind == "glu" and width % (2 * GROUP) else Stage(kind)
    if type(step) is SequenceDropout:
        return dropout_stage(step.p, x.shape[1] if step.tied else 1) if 0 < step.p < 1 else None
    if not (kind := _WEIGHTED.get(type(step))) or (weight := step.weight) is None:
        return None
    bias, shape = getattr(step, "bias", None), (step.out_features, width) if is_linear else (width,)
    has_right_shapes = weight.shape == shape and (bias is None or bias.shape == shape[:1])
    if not (has_right_shapes and can_take(x, weight, bias, width=shape[0])):
        return None
    if not is_linear:
        return None if step.eps is None else Stage(kind, weight, bias, step.eps)
    fits = width % GROUP == 0 or not x.requires_grad
    return Stage(kind, weight, bias) if fits and repays_product(x.shape[:-1].numel(), weight.numel()) else None


def drop_taps(kernel: Tensor, rate: float) -> Tensor:
    """Applies dropout to a kernel. On a CPU, torch's draws for a large one would cost as much as its convolution."""
    may_fuse = 0 < rate < 1 and kernel.is_cpu and is_eager(kernel) and kernel.numel() % GROUP == 0
    if may_fuse and can_take(taps := kernel.reshape(-1, GROUP)):
        return run_chain(taps, [dropout_stage(rate)]).view(kernel.shape)
    return functional.dropout(kernel, rate)
