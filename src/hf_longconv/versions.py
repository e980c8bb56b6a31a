"""Hides the differences between the versions of Transformers and torch that this package supports.

The rest of the package is written for the newest ones. The main difference is a name: Transformers 5.17 calls a model's
`cache` `past_key_values`, in arguments and in outputs.
"""

import dataclasses
import functools
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
import transformers
from torch.torch_version import TorchVersion
from transformers import modeling_outputs
from transformers.pipelines import PIPELINE_REGISTRY

from hf_longconv.transformers_internals import WeightRenaming, deprecate_kwarg

CACHE_NAME = "cache" if "cache" in modeling_outputs.BaseModelOutputWithPast.__dataclass_fields__ else "past_key_values"
HAS_LINEAR_CROSS_ENTROPY = hasattr(torch.nn, "LinearCrossEntropyOptions")  # from torch 2.13


def _renaming(old: str, new: str) -> Callable[..., Any]:
    """Returns a decorator that passes the keyword argument `old` on as `new`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if (value := kwargs.pop(old, None)) is not None:
                if kwargs.get(new) is not None:
                    raise ValueError(f"`{old}` and `{new}` are the same argument; pass only one")
                kwargs[new] = value
            return function(*args, **kwargs)

        return call

    return decorate


if TYPE_CHECKING or CACHE_NAME == "cache":
    from transformers import GenerationMixin as GenerationMixin
    from transformers import GradientCheckpointingLayer as GradientCheckpointingLayer
    from transformers.modeling_outputs import BaseModelOutputWithPast as BaseModelOutputWithPast
    from transformers.modeling_outputs import CausalLMOutputWithPast as CausalLMOutputWithPast

    # Without this, `**kwargs` would swallow the argument's old name, and the model would ignore the cache.
    accepts_past_key_values = deprecate_kwarg("past_key_values", "6.0.0", new_name="cache")
else:
    accepts_past_key_values = _renaming("past_key_values", "cache")

    @dataclasses.dataclass
    class BaseModelOutputWithPast(modeling_outputs.BaseModelOutputWithPast):
        cache = property(lambda self: self.past_key_values)

    @dataclasses.dataclass
    class CausalLMOutputWithPast(modeling_outputs.CausalLMOutputWithPast):
        cache = BaseModelOutputWithPast.cache

    class GenerationMixin(transformers.GenerationMixin):
        generate = _renaming("cache", "past_key_values")(transformers.GenerationMixin.generate)

    class GradientCheckpointingLayer(transformers.GradientCheckpointingLayer):
        # Transformers keeps the cache away from a block that it will run twice, but looks for it by name.
        __call__ = _renaming("cache", "past_key_values")(transformers.GradientCheckpointingLayer.__call__)

        def __init_subclass__(cls, **options: Any) -> None:
            super().__init_subclass__(**options)
            cls.forward = accepts_past_key_values(cls.forward)


if TYPE_CHECKING or TorchVersion(transformers.__version__) >= "5.24":
    from transformers import PreTrainedModel as PreTrainedModel
else:

    class PreTrainedModel(transformers.PreTrainedModel):
        @staticmethod
        def _load_pretrained_model(
            model: Any, state_dict: Any, checkpoint_files: Any, load_config: Any, expected_keys: Any = None
        ) -> Any:
            """Lets `load_adapter` find the layers that an adapter saved whole, such as a head. It would drop them."""
            if adapters := getattr(model, "peft_config", None):
                infix = f".modules_to_save.{next(reversed(adapters))}."
                renamings = [WeightRenaming(x.replace(infix, "."), x) for x in model.state_dict() if infix in x]
                load_config = dataclasses.replace(load_config, weight_mapping=[*load_config.weight_mapping, *renamings])
            load = transformers.PreTrainedModel._load_pretrained_model
            return load(model, state_dict, checkpoint_files, load_config, expected_keys)


def slice_logits_to_keep(states: torch.Tensor, kept: int | torch.Tensor) -> torch.Tensor:
    """Returns the last `kept` positions (all for 0), or those that `kept` lists or marks, as later Transformers do."""
    if isinstance(kept, torch.Tensor) and kept.ndim == 2:  # other positions in each row
        return states[kept] if kept.dtype == torch.bool else states.take_along_dim(kept[..., None], 1)
    return states[:, -kept:] if isinstance(kept, int) else states[:, kept]


def enable_activation_checkpointing(model: Any) -> None:
    """Makes `model` recompute each block in the backward pass."""
    getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()


def replace_pipeline(task: str, path: str) -> None:
    """Makes `pipeline(task)` use the class at the dotted `path`, unless another library has put its own there."""
    entry = PIPELINE_REGISTRY.supported_tasks[task]
    takes_paths = isinstance(present := entry["impl"], str)  # and so imports a pipeline only when it is used
    if (present if takes_paths else present.__module__).startswith("transformers."):
        entry["impl"] = path if takes_paths else pkgutil.resolve_name(path)
