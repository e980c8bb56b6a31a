"""Reads the tensors of a safetensors file, a state dict or a Lightning checkpoint, and runs none of its code."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor


class _Ignored:
    """Stands in for a class that a checkpoint names, such as that of Lightning's hyperparameters."""

    def __init__(self, *_: Any, **__: Any) -> None: ...

    def __setstate__(self, _: Any) -> None: ...


class _IgnoredDict:
    """Stands in for a dict class that a checkpoint names. torch's restricted unpickler fills only real dicts."""

    def __new__(cls, *_: Any) -> Any:
        return {}


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Returns the model's tensors in the file at `path`, by name."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the weights; run `git lfs pull`")
    try:
        content = load_file(path) if start[8:9] == b"{" else _unpickle(path)
    except MemoryError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        lines = str(error).partition("WeightsUnpickler error:")[2].strip().splitlines() or str(error).splitlines()
        problem = f"{path} is not a whole safetensors or PyTorch file that can be read safely"
        raise ValueError(f"{problem}: {lines[0] if lines else type(error).__name__}") from error
    if isinstance(content, dict) and isinstance(content.get("state_dict"), dict):
        content = content["state_dict"]
    if not isinstance(content, dict) or not content:
        raise ValueError(f"{path} holds no state dict")
    others = [repr(key) for key, value in content.items() if not (isinstance(key, str) and isinstance(value, Tensor))]
    if others:
        raise ValueError(f"{path} is not a state dict: {', '.join(others[:5])} are not named tensors")
    # Lightning prefixes the model's keys, and keeps its metrics beside them.
    return {name.removeprefix("model."): tensor for name, tensor in content.items() if "metrics." not in name}


def _unpickle(path: Path) -> Any:
    def load() -> Any:
        with path.open("rb") as file:  # given a path, torch would go by its suffix
            return torch.load(file, map_location="cpu", weights_only=True)

    try:
        return load()
    except pickle.UnpicklingError:
        if not zipfile.is_zipfile(path):  # torch lists the classes only of its newer format
            raise
        names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    names = [name for name in names if name != "builtins.getattr"]
    stand_ins: list[Any] = [(_IgnoredDict if name.lower().endswith("dict") else _Ignored, name) for name in names]
    # A pickled method is a call of `getattr`, and its result may be called in turn.
    stand_ins += [(lambda *_: _Ignored, "builtins.getattr"), _Ignored]
    with torch.serialization.safe_globals(stand_ins):
        return load()
