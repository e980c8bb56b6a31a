"""Hides the differences between versions of Transformers, from 4.57 on. The other files are written for the newest."""

import contextlib
import dataclasses
import functools
import inspect
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
import transformers
from torch.torch_version import TorchVersion
from transformers import modeling_outputs, utils

OLDEST_TRANSFORMERS = "4.57"
if TorchVersion(transformers.__version__) < OLDEST_TRANSFORMERS:
    raise ImportError(f"this model needs Transformers {OLDEST_TRANSFORMERS} or later, not {transformers.__version__}")

if TYPE_CHECKING or hasattr(transformers, "PreTrainedConfig"):
    from transformers import PreTrainedConfig
    from transformers import initialization as init  # which leaves loaded weights alone
else:  # version 4, which initialises before it loads
    init = types.SimpleNamespace(**vars(torch.nn.init), copy_=torch.Tensor.copy_)
    PreTrainedConfig = transformers.PretrainedConfig
    transformers.TokenizersBackend = transformers.PreTrainedTokenizerFast  # the name in a tokenizer that 5 saved

if TYPE_CHECKING or dataclasses.is_dataclass(PreTrainedConfig):
    from huggingface_hub.dataclasses import strict

    class DeclaredFields:
        """A base of configs, which has nothing to add where they are dataclasses."""

else:

    def strict(config_class: type) -> type:
        return config_class

    class DeclaredFields:
        """A base that sets a config's annotated fields and calls its `validate_` methods, as `strict` would."""

        def __init__(self, **kwargs: Any) -> None:
            kinds = {name: x for base in self._own_classes() for name, x in inspect.get_annotations(base).items()}
            fields = {x: kwargs.pop(x, getattr(self, x)) for x, kind in kinds.items() if "ClassVar" not in str(kind)}
            super().__init__(**kwargs)
            vars(self).update(fields)
            self.__post_init__()
            self.validate()

        def __post_init__(self) -> None:
            pass

        def validate(self) -> None:
            for name in [x for base in self._own_classes() for x in vars(base) if x.startswith("validate_")]:
                getattr(self, name)()

        def _own_classes(self) -> list[type]:
            return [base for base in type(self).__mro__ if issubclass(base, DeclaredFields)]


CACHE_NAME = "cache" if "cache" in modeling_outputs.BaseModelOutputWithPast.__dataclass_fields__ else "past_key_values"
if TYPE_CHECKING or CACHE_NAME == "cache":
    from transformers import GenerationMixin, GradientCheckpointingLayer
    from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast
else:

    @dataclasses.dataclass
    class BaseModelOutputWithPast(modeling_outputs.BaseModelOutputWithPast):
        cache = property(lambda self: self.past_key_values)

    @dataclasses.dataclass
    class CausalLMOutputWithPast(modeling_outputs.CausalLMOutputWithPast):
        cache = BaseModelOutputWithPast.cache

    class GenerationMixin(transformers.GenerationMixin):
        @functools.wraps(transformers.GenerationMixin.generate)
        def generate(self, *args: Any, cache: Any = None, **kwargs: Any) -> Any:
            return super().generate(*args, **kwargs, **{} if cache is None else {CACHE_NAME: cache})

    class GradientCheckpointingLayer(transformers.GradientCheckpointingLayer):
        def __call__(self, *args: Any, cache: Any = None, **kwargs: Any) -> Any:
            runs_twice = self.gradient_checkpointing and self.training and torch.is_grad_enabled()
            return super().__call__(*args, cache=None if runs_twice else cache, **kwargs)


def with_usual_options(forward: Callable[..., Any]) -> Any:
    """Decorates the body's `forward` so that it takes `output_hidden_states`, `return_dict` and the like."""
    with contextlib.suppress(AttributeError):  # 5.0 and earlier lack these
        return utils.generic.merge_with_config_defaults(utils.output_capturing.capture_outputs(forward))

    @functools.wraps(forward)
    def call(self: Any, *args: Any, use_cache: bool | None = None, **kwargs: Any) -> Any:
        if kwargs.get("output_attentions"):
            raise ValueError(f"`output_attentions` does not work with Transformers {transformers.__version__}")
        use_cache = not self.training and self.config.use_cache if use_cache is None else use_cache
        states, layers = [], self.layers if kwargs.get("output_hidden_states", self.config.output_hidden_states) else ()
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(lambda _, inputs: states.append(inputs[0])))
            output = forward(self, *args, use_cache=use_cache, **kwargs)
        return dataclasses.replace(output, hidden_states=(*states, output.last_hidden_state)) if layers else output

    return utils.can_return_tuple(call)


def listed_as_causal(model_class: Any) -> Any:
    """Adds a language model to the table in which `Trainer` must find it, to shift its labels for label smoothing."""
    table = transformers.models.auto.modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    table[model_class.config_class.model_type] = model_class.__name__
    return model_class
