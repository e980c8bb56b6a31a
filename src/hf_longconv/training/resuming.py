"""Checks that a stopped run may go on and, if it may not, names the flags with which it could."""

import dataclasses
import json
import reprlib
import shlex
from pathlib import Path
from typing import Any

from hf_longconv.integration.configs import unused_fields
from hf_longconv.integration.pretrained import saved_fields
from hf_longconv.training.model_flags import model_flags
from hf_longconv.training.options import OPTIONAL_RATES, Optimization
from hf_longconv.training.task import Task

_NO_EFFECT = ("format_version",)
_SHORT = reprlib.Repr()  # a config may list thousands of labels or series
_SHORT.maxstring = 120


def identity(task: Task, recipe: dict[str, Any]) -> dict[str, Any]:
    """Returns the config, settings and facts that a resumed run must share with the stopped one, as JSON values."""
    config = task.model.config.to_dict()
    # Older checkpoints also recorded the unused fields.
    config |= {name: getattr(task.model.config, name) for name in unused_fields(task.model.config)}
    for incidental in ("transformers_version", "_name_or_path", "architectures", "auto_map", "dtype"):
        config.pop(incidental, None)
    return json.loads(json.dumps({"model_type": config["model_type"], **config, **recipe, **task.facts}))


def check_same_run(path: Path, saved: dict[str, Any], now: dict[str, Any], task: Task, run: Optimization) -> None:
    """Raises unless the run that was `saved` in `path` is the one that is asked for `now`."""
    of_model = {flag.name for flag in model_flags([type(task.model.config)])}
    fields = {field.name: field.default for field in dataclasses.fields(task.model.config) if field.name in of_model}
    fields |= {field.name: field.default for field in dataclasses.fields(task.options)}
    if saved["model_type"] == now["model_type"]:  # a field that a later release added had its default
        saved = saved | {name: default for name, default in fields.items() if name in now and name not in saved}
    saved = dict.fromkeys(OPTIONAL_RATES) | saved
    changed = {name: value for name, value in saved.items() if name not in _NO_EFFECT and now.get(name) != value}
    if not changed:
        return
    heads, head = saved_fields(str(path)).get("architectures"), type(task.model).__name__
    if "model_type" not in changed and heads and head not in heads:
        raise ValueError(f"{path} holds a {heads[0]}, and this run trains a {head}; choose another --output_dir")
    flags = {*fields, *vars(run)}
    others = [name for name in changed if name not in flags]
    named = ["model_type"] if "model_type" in changed else others or list(changed)
    shown = (f"`{name}` was {_SHORT.repr(saved[name])}, not {_SHORT.repr(now.get(name))}" for name in named)
    differences = ", and whose ".join(shown)
    if "model_type" in changed or others:
        advice = "Resume with the same model and data (docs/train.md#runs-of-an-earlier-release)"
    else:
        advice = f"To go on with it, add `{shlex.join(word for item in changed.items() for word in _as_flag(*item))}`"
    raise ValueError(f"{path} is from a run whose {differences}. {advice}, or choose another --output_dir")


def _as_flag(name: str, value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    words = (str(item).lower() if item is None or isinstance(item, bool) else str(item) for item in values)
    return [f"--{name}", *words]
