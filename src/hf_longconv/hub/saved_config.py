"""Reads a checkpoint's config as it was saved, before the checkpoint is loaded."""

import contextlib
import json
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig
from transformers.utils import find_adapter_config_file

_HUB_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")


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
