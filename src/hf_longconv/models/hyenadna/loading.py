"""Loads HyenaDNA's weights into one of our models, however `from_pretrained` is pointed at them."""

import contextlib
import copy
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig
from transformers.utils import find_adapter_config_file

from hf_longconv.layers.implicit_conv import TABLES, ImplicitConv
from hf_longconv.models.hyenadna.checkpoint import MODEL_TYPE, TOKEN_COUNT
from hf_longconv.models.vocabulary import suppress_padding_rows

_HUB_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")
_HYENADNA_WEIGHT = re.compile(r"(hyena\.)?backbone\.")


def load_any(load: Callable[..., Any], saved: dict[str, Any], renames: dict[str, str], options: dict[str, Any]) -> Any:
    """Calls `load(**options)`. If the `saved` config is HyenaDNA's, the weights are renamed by `renames`."""
    config = options.get("config")
    if not saved and isinstance(config, str | Path):
        saved = config_beside_weights(config, options)
    has_hyenadna_config = saved.get("model_type") == MODEL_TYPE
    is_hyenadna = has_hyenadna_config or any(map(_HYENADNA_WEIGHT.match, options.get("state_dict") or ()))
    # Weights with no config beside them may be of either kind, and renaming does not change this package's names.
    may_be_hyenadna = not saved and getattr(config, "block_type", None) == "hyena"
    if not (is_hyenadna or may_be_hyenadna or hasattr(config, TOKEN_COUNT)):
        return load(**options)
    if isinstance(config, str | Path):
        options["stored_filter_tables"] = True  # it may be the config of a model that has dropped its tables
    elif config is not None:
        options["config"] = config = copy.deepcopy(config)
        config.stored_filter_tables = True
    loaded = load(**options | {"key_mapping": (options.get("key_mapping") or {}) | renames})
    tokens = saved.get("vocab_size") if has_hyenadna_config else None
    _finish_conversion(loaded[0] if isinstance(loaded, tuple) else loaded, tokens)
    return loaded


def config_beside_weights(source: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Returns the config beside the weights, or for an adapter its base model's. Empty if there is none."""
    hub = {name: options[name] for name in _HUB_OPTIONS if name in options}
    with contextlib.suppress(OSError):  # the load itself will say what is wrong
        if source is not None and (saved := PreTrainedConfig.get_config_dict(source, **hub)[0]):
            return saved
    with contextlib.suppress(OSError):
        if source is not None and (adapter := find_adapter_config_file(source, **hub)):
            base = json.loads(Path(adapter).read_bytes())["base_model_name_or_path"]
            return PreTrainedConfig.get_config_dict(base, **hub)[0]
    return {}


def _finish_conversion(model: Any, saved_tokens: int | None) -> None:
    """Turns a model just loaded from HyenaDNA's weights into an ordinary one, which saves under the new names."""
    config, model._weight_conversions = model.config, []
    convs = [module for module in model.modules() if isinstance(module, ImplicitConv)]
    if config.stored_filter_tables and all(conv.has_usual_tables() for conv in convs):
        config.stored_filter_tables = False
        for conv in convs:
            for name in TABLES:
                setattr(conv, name, None)
    tokens = vars(config).pop(TOKEN_COUNT, saved_tokens)
    if model.can_generate():
        model.generation_config.eos_token_id = model.generation_config.eos_token_id or config.eos_token_id
        if tokens:
            suppress_padding_rows(model, tokens)
    elif model is model.base_model:  # it is for embeddings, and a cache would keep every layer's input
        config.use_cache = False
