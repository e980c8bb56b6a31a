"""`hf-longconv train`: reads the flags and the recipe, builds the task, and runs the training loop."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_longconv.common.folder_lock import check_can_write
from hf_longconv.compat.recipes import former_choices, former_recipe
from hf_longconv.tasks import TASKS, TaskEntry
from hf_longconv.training.command_line import CommandLine
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.recipes import STAGES, Recipe

_USUAL_FLAGS = ("output_dir", "model_name_or_path", "recipe", "max_steps", "learning_rate", "push_to_hub")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="`hf-longconv train TASK --help` lists them")


def run(options: argparse.Namespace) -> None:
    run_script(options.task, options.flags, as_command=True)


def run_script(task: str, argv: Sequence[str] | None = None, as_command: bool = False) -> dict[str, Any]:
    """Trains or evaluates a model for `task`, and returns the results.

    With no `--recipe`, the command chooses one from the data. A script in `examples/` keeps the flags' own defaults.
    """
    entry, is_main_process = TASKS[task], os.environ.get("RANK", "0") == "0"
    shown: dict[str, Any] = {"first": (*entry.usual_flags, *_USUAL_FLAGS), "hidden": entry.ignored_flags}
    shown |= {"description": entry.description, "prog": f"hf-longconv train {task}" if as_command else None}
    line = CommandLine([entry.options, Optimization, Housekeeping], argv, task, **shown)
    if not line.wants_help:  # these checks come before the heavy imports
        if as_command:
            line.implied = entry.implied_flags(line.unchecked(), {*line.given, *line.recipe})
        if line.implied and is_main_process:
            print("Reading the data with", *line.not_overridden(line.implied), flush=True)
        _, optimization, housekeeping, _ = line.read(None)
        if is_main_process:
            check_can_write(Path(housekeeping.output_dir))
        earlier = line.earlier_stages if optimization.max_steps != 0 else []
        for data, *_ in line.read_stages(None, line.recipe, earlier):
            data.check_files()
    from hf_longconv.integration.pretrained import public_class
    from hf_longconv.training.stages import Stage, run_stages

    configs = list(map(public_class, entry.configs))
    data, optimization, housekeeping, fields = line.read(configs)
    trains, stored = optimization.max_steps != 0, None
    recipe, earlier = line.recipe, line.earlier_stages if trains else []
    # A user's recipe file is read anew, and so is not stored.
    if trains and (as_command if line.recipe_path is None else not line.recipe_path.is_file()):
        stored = _our_recipe(entry, line, data, fields, housekeeping.output_dir)
        recipe, earlier = stored["fields"], stored.get(STAGES, [])
        if line.recipe_path is None and is_main_process and (chosen := line.not_overridden(recipe)):
            print("Chosen for this data:", *chosen, flush=True)
    stages = [Stage(*flags) for flags in line.read_stages(configs, recipe, earlier)]
    return run_stages(stages, earlier, stored, entry.module("build").build, entry.main_process_first)


def _our_recipe(
    entry: TaskEntry, line: CommandLine, data: Any, fields: dict[str, Any], output_dir: str
) -> dict[str, Any]:
    """The default or built-in recipe of a run, as its checkpoints store it: a `name`, `fields` and any stages.

    Such a recipe may change between releases, so a stopped run reuses the one in its checkpoint.
    """
    from hf_longconv.training.checkpoints import newest_progress
    from hf_longconv.training.stages import earlier_progress

    name = line.recipe_path and line.recipe_path.stem
    stopped = newest_progress(Path(output_dir)) or earlier_progress(output_dir)
    if stopped is not None and stopped.recipe is not None and stopped.recipe["name"] == name:
        return stopped.recipe
    # An earlier release stored no recipe.
    former = stopped.settings if stopped is not None and "edition" not in stopped.settings else {}
    builder = entry.module("build")
    recipe: Recipe = line.recipe or builder.default_recipe(data, fields | former_choices(former), output_dir)
    if former:
        recipe = former_recipe(recipe, former)
    recipe = {key: list(map(str, x)) if isinstance(x, list) else str(x) for key, x in recipe.items()}
    return {"name": name, "fields": recipe} | ({STAGES: line.earlier_stages} if line.earlier_stages else {})
