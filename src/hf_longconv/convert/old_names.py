"""Brings the key names of the authors' older checkpoints up to those of their last release."""

import itertools
import re

from torch import Tensor

_RENAMES = {
    r"^s4seq\.encoder\.": "backbone.",
    r"^(backbone\.)?embedding\.(?=weight)": "backbone.embeddings.word_embeddings.",
    r"^backbone\.norm\.": "backbone.ln_0.",
}


def modernize(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Returns `weights` under the names of the authors' last release."""
    for old, new in _RENAMES.items():
        weights = _renamed(weights, {name: re.sub(old, new, name) for name in weights})
    if not any(name.startswith("backbone.ln_0.") for name in weights):
        return weights
    # These files hold every norm one place earlier.
    layers = [f"layers.{index}.{norm}" for index in range(count_layers(weights)) for norm in ("norm1", "norm2")]
    norms = [f"backbone.{norm}" for norm in ("ln_0", *layers, "ln_f")]
    later = itertools.pairwise(norms)
    return _renamed(weights, {f"{old}.{part}": f"{new}.{part}" for old, new in later for part in ("weight", "bias")})


def count_layers(weights: dict[str, Tensor]) -> int:
    """Returns the number of blocks in a checkpoint of the authors' code."""
    return len({match[1] for name in weights if (match := re.match(r"backbone\.layers\.(\d+)\.", name))})


def _renamed(weights: dict[str, Tensor], names: dict[str, str]) -> dict[str, Tensor]:
    renamed: dict[str, Tensor] = {}
    for name, tensor in weights.items():
        if (new := names.get(name, name)) in renamed:
            raise ValueError(f"the checkpoint holds `{new}` twice, under an old name and a new one")
        renamed[new] = tensor
    return renamed
