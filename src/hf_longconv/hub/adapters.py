"""Puts into a PEFT adapter the layers that its base checkpoint could not restore.

PEFT saves only the `modules_to_save` that it is told of, and the usual names of a classifier.
"""

from collections.abc import Collection
from typing import Any

from torch import nn


def add_to_new_adapters(model: Any, adapters: dict[str, Any], fresh_weights: Collection[str]) -> None:
    """Makes each new adapter train and save the owners of `fresh_weights`, and BatchNorm, whose statistics move."""
    from peft.tuners.tuners_utils import BaseTunerLayer
    from peft.utils.other import AuxiliaryTrainingWrapper, set_additional_trainable_modules

    owners = {name.rpartition(".")[0] for name in fresh_weights}
    for adapter, config in adapters.items():
        # PEFT hands a new adapter the model's own string. One that is being loaded has a copy, and must stay as saved.
        is_new = config.base_model_name_or_path is None or config.base_model_name_or_path is model.name_or_path
        if not is_new or not hasattr(config, "modules_to_save") or adapter != next(reversed(adapters)):
            continue
        modules = dict(model.named_modules())
        wrapped = tuple(f"{name}." for name, module in modules.items() if isinstance(module, AuxiliaryTrainingWrapper))
        names = [
            name
            for name, module in modules.items()
            if (name in owners or isinstance(module, nn.BatchNorm1d)) and not f"{name}.".startswith(wrapped)
        ]
        for name in names:
            if isinstance(module := modules[name], BaseTunerLayer):  # it is trained whole, in place of a low rank
                model.set_submodule(name, module.get_base_layer())
        if names:
            config.modules_to_save = [*(config.modules_to_save or ()), *names]
            set_additional_trainable_modules(model, config, model.config.to_dict(), adapter)
