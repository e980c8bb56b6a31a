"""Hides the differences between the versions of Transformers and torch that this package supports.

Those that matter to a checkpoint's own code are in `models/compat_longconv.py`.
"""

import dataclasses
import pkgutil
from typing import TYPE_CHECKING, Any

import torch
import transformers
from torch.torch_version import TorchVersion

from hf_longconv.transformers_internals import WeightRenaming

HAS_LINEAR_CROSS_ENTROPY = hasattr(torch.nn, "LinearCrossEntropyOptions")  # from torch 2.13

if TYPE_CHECKING:
    ModelBase = transformers.PreTrainedModel
elif TorchVersion(transformers.__version__) >= "5.24":

    class ModelBase:
        """The base of the classes that are put before `PreTrainedModel` among a model's bases."""

else:

    class ModelBase:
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


def enable_activation_checkpointing(model: Any) -> None:
    """Makes `model` recompute each block in the backward pass."""
    getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()


def replace_pipeline(task: str, path: str) -> None:
    """Makes `pipeline(task)` use the class at the dotted `path`, unless another library has put its own there."""
    from transformers.pipelines import PIPELINE_REGISTRY

    entry = PIPELINE_REGISTRY.supported_tasks[task]
    takes_paths = isinstance(present := entry["impl"], str)  # and so imports a pipeline only when it is used
    if (present if takes_paths else present.__module__).startswith("transformers."):
        entry["impl"] = path if takes_paths else pkgutil.resolve_name(path)
