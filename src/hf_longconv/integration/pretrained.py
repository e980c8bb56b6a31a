"""Loads saved models and configs, with clear errors for damaged files and for weights that are missing or left over."""

import contextlib
import json
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError

from hf_longconv.integration import auto
from hf_longconv.models.configuration_longconv import LongConvConfig

_OLD_MASKS = ("attn.bias", "attn.masked_bias")  # constants that GPT-2 once saved


def public_class(name: str) -> Any:
    """Returns the model or config class of this name, from this package or Transformers. None if there is none."""
    return getattr(auto, name, None) or getattr(transformers, name, None)


@contextlib.contextmanager
def naming_damage(source: str, part: str) -> Iterator[None]:
    """Turns a failure to load `part` of a saved model into an error that says so, and names a damaged JSON file."""
    try:
        yield
    except Exception as error:
        for path in sorted(Path(source).glob("*.json")):
            try:
                json.loads(path.read_bytes())
            except (ValueError, RecursionError) as damage:
                raise ValueError(f"{path} is truncated or damaged: {damage}") from error
        if isinstance(error, OSError | MemoryError | StrictDataclassError):
            raise
        raise ValueError(f"cannot load {part} of {source}: {error}") from error


def load_whole(
    model_class: Any, source: str, replaceable: tuple[str, ...] = (), new: tuple[str, ...] = (), **options: Any
) -> Any:
    """Loads a model in float32, and raises if the checkpoint's weights do not match the model's.

    A weight whose name contains one of `replaceable` may have another shape, be unused or be missing. One whose name
    contains one of `new` may be missing.
    """
    try:
        model, report = model_class.from_pretrained(
            source, **options, dtype=torch.float32, ignore_mismatched_sizes=True, output_loading_info=True
        )
    except (SafetensorError, RuntimeError, EOFError, json.JSONDecodeError, pickle.UnpicklingError) as error:
        raise ValueError(f"the weights of {source} are truncated or damaged: {error}") from error
    lost = [name for name, *_ in report["mismatched_keys"]]
    lost += [name for name in report["unexpected_keys"] if not name.endswith(_OLD_MASKS)]
    if lost := [name for name in lost if not any(part in name for part in replaceable)]:
        raise ValueError(f"the model has another shape, so `{min(lost)}` of {source} would be lost")
    if missing := [name for name in report["missing_keys"] if not any(part in name for part in (*replaceable, *new))]:
        raise ValueError(f"the model needs `{min(missing)}`, which {source} lacks")
    if options and (form := getattr(model.config, "kernel_form", None)):
        # These can change what a kernel's parameters mean, or cut its taps off, and yet leave their shape.
        saved, length = {"kernel_form": "direct"} | saved_fields(source), model.config.kernel_length
        if form != saved["kernel_form"]:
            raise ValueError(
                f"the kernels of {source} need its `kernel_form`, {saved['kernel_form']!r}, and not {form!r}"
            )
        if form != "direct" and length < saved.get("kernel_length", 0):
            raise ValueError(f"the kernels of {source} need its `kernel_length`, {saved['kernel_length']}, or more")
    return model


def saved_fields(source: str) -> dict[str, Any]:
    """Returns the fields of the config in `source`, which is a folder or a Hub id."""
    path = Path(source)
    is_local = path.exists() or path.is_absolute() or source.startswith(".") or source.endswith("/")
    if is_local and not (path / "config.json").is_file():
        raise FileNotFoundError(f"{source} is not a folder that holds a config.json")
    try:
        with naming_damage(source, "the config"):
            return LongConvConfig.get_config_dict(source)[0]
    except OSError as error:
        if path.exists():
            raise
        raise OSError(f"{source} is no folder here, and did not load as a Hub id: {error}") from error


def saved_config(config_class: Any, source: str, fields: dict[str, Any]) -> Any:
    """Loads and checks the config in `source`, with the user's `fields` in place of the saved ones."""
    needed, found = config_class.model_type, saved_fields(source).get("model_type")
    if found != needed:
        raise ValueError(f"this script needs a model whose `model_type` is {needed!r}; {source}'s is {found!r}")
    config = config_class.from_pretrained(source, **fields)
    config.validate()
    return config
