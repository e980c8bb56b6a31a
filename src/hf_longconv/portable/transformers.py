"""Stand-ins for Transformers' private helpers and this package's base classes, which work from Transformers 4.57."""

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn import functional
from transformers import DynamicCache, GradientCheckpointingLayer, PreTrainedModel  # noqa: F401
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast  # noqa: F401

from hf_longconv.hub.remote_code import SavesCode

# This file holds only what a config with these values needs.
WRITTEN_FOR: dict[str, Any] = {}
PreTrainedConfig: Any = getattr(transformers, "PreTrainedConfig", None) or transformers.PretrainedConfig
_HAS_CACHE = "cache" in BaseModelOutputWithPast.__dataclass_fields__  # older versions decode without one

try:  # these leave loaded weights alone
    from transformers.initialization import copy_, normal_, uniform_, zeros_
except ImportError:  # Transformers 4 initialises before it loads
    from torch.nn.init import normal_, uniform_, zeros_  # noqa: F401

    copy_ = Tensor.copy_  # type: ignore[assignment]


class CheckedConfig(SavesCode):
    """The base of a config with annotated fields. It also works on versions whose configs are not dataclasses."""

    def __init__(self, **kwargs: Any) -> None:
        bases = filter(is_ours, type(self).__mro__)
        types = {name: x for base in bases for name, x in inspect.get_annotations(base).items()}
        fields = {name: kwargs.pop(name, getattr(self, name)) for name, x in types.items() if "ClassVar" not in str(x)}
        super().__init__(**kwargs)
        vars(self).update(fields)
        self.__post_init__()

    def __post_init__(self, **kwargs: Any) -> None:
        if dataclasses.is_dataclass(self):
            super().__post_init__(**kwargs)
        elif not hasattr(transformers, "TokenizersBackend"):  # the name under which version 5 saves a tokenizer
            transformers.TokenizersBackend = transformers.PreTrainedTokenizerFast  # type: ignore[misc]

    def validate(self) -> None:
        """Refuses a config that needs code that was left out of this file."""
        for name, value in WRITTEN_FOR.items():
            if getattr(self, name) != value:
                raise ValueError(f"this checkpoint's code needs `{name}`={value!r}; install hf-longconv to change it")


def is_ours(cls: type) -> bool:
    """Returns whether this file defines `cls`. Users' subclasses keep Transformers' usual handling."""
    return cls.__module__ == __name__


def source_files(owner: Any) -> dict[str, str]:
    """Returns the text of the checkpoint's Python files, by name."""
    paths = (Path(__file__).with_name(f"{name}.py") for name in (owner.entry_module, owner.code_module))
    return {path.name: path.read_text(encoding="utf-8") for path in paths}


def can_return_tuple(forward: Callable[..., Any]) -> Any:
    """Decorates a `forward` so that it takes `return_dict`, and `past_key_values` for `cache`."""

    @functools.wraps(forward)
    def call(self: Any, *args: Any, return_dict: bool | None = None, **kwargs: Any) -> Any:
        if kwargs.get("past_key_values") is not None:
            kwargs["cache"] = kwargs.pop("past_key_values")
        output = forward(self, *args, **kwargs)
        return output.to_tuple() if return_dict is False else output

    return call


def with_usual_options(forward: Callable[..., Any]) -> Any:
    """Decorates the body's `forward` so that it takes `output_hidden_states`, and follows `config.use_cache`."""

    @functools.wraps(forward)
    def call(self: Any, *args: Any, use_cache: bool | None = None, **kwargs: Any) -> Any:
        if kwargs.get("output_attentions") or (kwargs.get("cache") is not None and not _HAS_CACHE):
            raise ValueError("`output_attentions`, and a cache on this version of Transformers, need hf-longconv")
        use_cache = _HAS_CACHE and not self.training and (self.config.use_cache if use_cache is None else use_cache)
        states, layers = [], self.layers if kwargs.get("output_hidden_states", self.config.output_hidden_states) else ()
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(lambda _, inputs: states.append(inputs[0])))
            output = forward(self, *args, use_cache=use_cache, **kwargs)
        return dataclasses.replace(output, hidden_states=(*states, output.last_hidden_state)) if layers else output

    return can_return_tuple(call)


class GenerationMixin(transformers.GenerationMixin):
    """Transformers' `generate`, which runs without a cache on versions too old to pass one as `cache`."""

    def generate(self, *args: Any, **kwargs: Any) -> Any:
        return super().generate(*args, **kwargs if _HAS_CACHE else kwargs | {"use_cache": False})


def warn_of_outside_loss(options: dict[str, Any]) -> None:
    """Warns if `Trainer` computes the loss itself, as it would not shift this model's labels."""
    if "num_items_in_batch" in options:  # `Trainer` has kept the labels
        problem = "`label_smoothing_factor` shifts this model's labels only if hf-longconv is installed"
        warnings.warn(problem, stacklevel=1)


def slice_logits_to_keep(states: Tensor, kept: int | Tensor) -> Tensor:
    """Returns the last `kept` positions (all for 0), or the positions that `kept` lists."""
    return states[:, -kept:] if isinstance(kept, int) else states[:, kept]


def prepare_cache(cache: Any, config: Any) -> Any:
    """Returns `cache`, or a new one."""
    return DynamicCache() if cache is None else cache


def make_mask(config: Any, embeds: Tensor, padding: Tensor | None, cache: Any, documents: Tensor | None) -> Any:
    """Returns the mask of the tokens that each token attends to. None means all, or all earlier ones if causal."""
    past = 0 if cache is None else cache.get_seq_length()
    if padding is None and documents is None and not past:
        return None
    places = torch.arange(past + embeds.shape[1], device=embeds.device)
    mask = (places <= places[past:, None]) | config.bidirectional
    mask = mask if padding is None else mask & padding.bool()[:, None]
    return (mask if documents is None else mask & (documents[:, :, None] == documents[:, None])).unsqueeze(-3)


def attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, dropout: float, **_: Any) -> Any:
    """Runs torch's attention. Returns its result, and None for the weights."""
    is_causal = module.is_causal and mask is None
    return functional.scaled_dot_product_attention(query, key, value, mask, dropout, is_causal).transpose(1, 2), None
