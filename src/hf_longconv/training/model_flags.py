"""Makes flags of the fields of a model's config, and takes their help from the config's docstring."""

import argparse
import ast
import dataclasses
import importlib.util
import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_longconv.common.flags import Flag

_OTHERS = "the model: other fields"
_NOT_SETTINGS = {"add_cross_attention", "format_version", "use_cache", "vocab_size"}
_NOT_SETTINGS |= {"pad_token_id", "bos_token_id", "eos_token_id"}
_SET_FROM_DATA = {"input_size", "stored_filter_tables", "num_channels", "network_names", "state_size"}
_SET_FROM_DATA |= {"series_mean", "series_std", "series_names", "time_step"}
# `name: text`, or Transformers' `name (type):` with the text below; and the lines that are indented further.
_ARGUMENT = re.compile(r"^( +)(\w+)(?: \(.*\))?:(.*(?:\n\1 +.*)*)", re.MULTILINE)
_SECTION = re.compile(r"^(Args|[A-Z][\w ,]+ fields):$", re.MULTILINE)


def model_flags(config_classes: Sequence[Any]) -> list[Flag]:
    """Returns a flag for each field that a user may set, grouped as the docstrings group them.

    If several configs describe a field, the help is that of the first.
    """
    from transformers import PreTrainedConfig

    left_out = _NOT_SETTINGS | _SET_FROM_DATA | {field.name for field in dataclasses.fields(PreTrainedConfig)}
    types, texts, groups = dict[str, Any](), dict[str, str](), dict[str, str]()
    for config_class in reversed(config_classes):
        types |= {field.name: field.type for field in dataclasses.fields(config_class)}
        for base in reversed(config_class.__mro__):
            _, *sections = _SECTION.split(inspect.cleandoc(base.__doc__ or ""))
            for title, section in zip(sections[::2], sections[1::2], strict=True):
                for _, name, text in _ARGUMENT.findall(section):
                    texts[name] = " ".join(text.split())
                    if title != "Args":
                        groups[name] = f"the model: {title.lower()}"
    return [
        Flag(name, types[name], argparse.SUPPRESS, groups.get(name, _OTHERS), {"help": texts.get(name, "")})
        for name in groups | types
        if name in types and name not in left_out and not name.startswith("summary_")
    ]


def declared_field_names() -> set[str]:
    """Returns the names of every config's fields, by parsing the sources. Importing the configs would take seconds."""
    transformers = Path(getattr(importlib.util.find_spec("transformers"), "origin", "")).parent
    paths = *Path(__file__).parents[1].glob("models/*.py"), transformers / "models/gpt2/configuration_gpt2.py"
    definitions = (node for path in paths for node in ast.parse(path.read_bytes()).body)
    configs = (node for node in definitions if isinstance(node, ast.ClassDef) and node.name.endswith("Config"))
    return {ast.unparse(x.target) for config in configs for x in config.body if isinstance(x, ast.AnnAssign)}
