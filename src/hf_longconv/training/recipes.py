"""Finds a recipe, by its path or by its name, and reads it."""

from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from hf_longconv.data.text_files import read_text


def built_in(task: str) -> dict[str, Path]:
    folder = Path(str(resources.files("hf_longconv.recipes").joinpath(task)))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_recipe(path: Path, task: str | None) -> dict[str, Any]:
    """Every value stays text, for the flag's own type to read."""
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
