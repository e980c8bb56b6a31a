"""Makes a PEFT adapter save the layers that its base checkpoint could not restore.

PEFT saves only the `modules_to_save` that it is told of, and the usual names of a classifier.
"""

from collections.abc import Collection
from typing import Any

from torch import nn

_BATCH_NORMS = nn.BatchNorm1d, nn.SyncBatchNorm


def add_to_new_adapters(model: Any, adapters: dict[str, Any], fresh_weights: Collection[str]) -> None:
    """Makes a new adapter train and save the modules that hold `fresh_weights`, and every BatchNorm.

    `fresh_weights` names the weights that the base checkpoint lacked. BatchNorm's statistics change in any training.
    """
    from peft.tuners.tuners_utils import BaseTunerLayer
    from peft.utils.other import AuxiliaryTrainingWrapper, set_additional_trainable_modules

    owners = {name.rpartition(".")[0] for name in fresh_weights}
    for adapter, config in adapters.items():
        # PEFT gives a new adapter the very string object `model.name_or_path`, hence `is`.
        # An adapter that is being loaded has a copy of it, and must stay as it was saved.
        is_new = config.base_model_name_or_path is None or config.base_model_name_or_path is model.name_or_path
        if not is_new or not hasattr(config, "modules_to_save") or adapter != next(reversed(adapters)):
            continue
        modules = dict(model.named_modules())
        wrapped = tuple(f"{name}." for name, module in modules.items() if isinstance(module, AuxiliaryTrainingWrapper))
        needed = (name for name, module in modules.items() if name in owners or isinstance(module, _BATCH_NORMS))
        names = [name for name in needed if not f"{name}.".startswith(wrapped)]
        for name in names:
            if isinstance(module := modules[name], BaseTunerLayer):  # train it in full, without its LoRA layer
                model.set_submodule(name, module.get_base_layer())
        if names:
            config.modules_to_save = [*(config.modules_to_save or ()), *names]
            set_additional_trainable_modules(model, config, model.config.to_dict(), adapter)
