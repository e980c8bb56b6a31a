"""Decides whether a fast path may run, and lets users turn them all off."""

import contextlib
import types
import weakref

import torch
from torch import nn

from flashbutterfly.transforms import is_exporting, is_transformed
from hf_longconv.models.inputs_longconv import is_recomputing

# The modules of torch that a block, or a LoRA layer, is made of. All treat each position separately.
_FROM_TORCH = (nn.Linear, nn.LayerNorm, nn.RMSNorm, nn.GELU, nn.Identity, nn.Dropout, nn.ModuleDict, nn.ParameterDict)
_WAS_HOOKED = weakref.WeakKeyDictionary[nn.Module, bool]()
_SWITCH = types.SimpleNamespace(is_on=True)


def use_fast_paths(enabled: bool) -> contextlib.AbstractContextManager[object]:
    """Turns the models' fast paths on or off, for the whole process. They are on at first.

    With them off, a model runs exactly the plain code that its checkpoint carries, on `flashbutterfly`'s operators.
    Keep one setting for the life of a cache, and from a checkpointed forward pass to its backward pass.

    Args:
        enabled: Whether the fast paths run.

    Returns:
        A context manager that restores the former setting, so the call may also head a `with` block.
    """
    restoring = contextlib.ExitStack()
    restoring.callback(setattr, _SWITCH, "is_on", _SWITCH.is_on)
    _SWITCH.is_on = enabled
    return restoring


def may_run(*bypassed: nn.Module, even_compiled: bool = False) -> bool:
    """Returns whether a fast path may run now, and do the work of the `bypassed` modules in its own way.

    Exporters, traces and `torch.func` get the plain model, and so does `torch.compile` unless `even_compiled`. A module
    that a user has hooked, patched or replaced must be called just as the plain model calls it.
    """
    if not _SWITCH.is_on or torch.jit.is_tracing() or is_transformed():
        return False
    if torch.compiler.is_compiling() and (not even_compiled or is_exporting()):
        return False
    return all(_is_known(module) and not _is_hooked(module) for module in bypassed)


def _is_known(module: nn.Module) -> bool:
    source = type(module).__module__
    is_plain_lora = source == "peft.tuners.lora.layer" and not module.lora_variant
    return type(module) in _FROM_TORCH or source.startswith("hf_longconv.") or is_plain_lora


def _is_hooked(module: nn.Module) -> bool:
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
