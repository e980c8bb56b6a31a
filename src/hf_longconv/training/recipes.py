"""Reads a recipe by its path or its name, and holds the parts that the default recipes share."""

import math
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from hf_longconv.data.text_files import read_text

Recipe = dict[str, Any]  # flags' names and values
FINE_TUNING: Recipe = {"learning_rate": 2e-4, "kernel_learning_rate": 2e-4, "max_grad_norm": 1}


def clamped(least: int, wanted: float, most: int) -> int:
    """The whole number nearest to `wanted` between `least` and `most`."""
    return max(least, min(round(wanted), most))


def lasting(steps: int, evaluations: int = 6) -> Recipe:
    """The flags for a run of so many steps."""
    return {"max_steps": steps, "eval_steps": math.ceil(steps / evaluations), "logging_steps": math.ceil(steps / 30)}


def built_in(task: str) -> dict[str, Path]:
    """The files of a task's recipes, by name."""
    folder = Path(str(resources.files("hf_longconv.recipes").joinpath(task)))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_recipe(path: Path, task: str | None) -> dict[str, Any]:
    """Reads the YAML file `path`, or the task's built-in recipe of that name.

    Every value stays text, for the flag's own type to read.
    """
    if task is not None and not path.is_file():
        if (known := built_in(task).get(str(path).removesuffix(".yaml"))) is None:
            raise FileNotFoundError(f"{path} is not a file, nor one of these recipes: {', '.join(built_in(task))}")
        path = known
    text = read_text(path)
    try:
        recipe = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(recipe, dict) or any(isinstance(value, dict) for value in recipe.values()):
        raise ValueError(f"{path} must hold lines of `field: value`, with no nesting")
    names = [key.value for key, _ in yaml.compose(text, yaml.BaseLoader).value]
    if len(names) > len(recipe):
        raise ValueError(f"{path} sets `{max(names, key=names.count)}` twice")
    return recipe
