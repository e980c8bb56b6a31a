"""Reads a recipe by its path or its name, and holds the parts that the default recipes share."""

import math
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from hf_longconv.data.text_files import read_text

Recipe = dict[str, Any]  # flags' names and values
STAGES = "earlier_stages"  # in a recipe: a list of the stages before the last, each with the fields that it changes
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
    top = yaml.compose(text, yaml.BaseLoader)
    _check_fields(top, str(path), may_have_stages=True)
    return recipe


def _check_fields(node: yaml.Node | None, place: str, may_have_stages: bool = False) -> None:
    """Raises unless `node` gives each field once, with a value or a list of values."""
    problem = f"{place} must hold lines of `field: value`, with no nesting"
    if not isinstance(node, yaml.MappingNode):
        raise ValueError(problem)
    names = [key.value for key, _ in node.value]
    for name, (_, value) in zip(names, node.value, strict=True):
        is_list = isinstance(value, yaml.SequenceNode)
        if names.count(name) > 1:
            raise ValueError(f"{place} sets `{name}` twice")
        if name == STAGES and may_have_stages:
            if not is_list:
                raise ValueError(f"`{STAGES}` in {place} must be a list, with a `-` before each stage's fields")
            for number, stage in enumerate(value.value, 1):
                _check_fields(stage, f"stage {number} of {place}")
        elif not all(isinstance(item, yaml.ScalarNode) for item in (value.value if is_list else [value])):
            raise ValueError(problem)
