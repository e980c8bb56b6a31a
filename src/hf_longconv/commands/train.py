"""`hf-longconv train`: reads the flags and the recipe, builds the task, and runs the training loop."""

import argparse
import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_longconv.common.folder_lock import check_can_write
from hf_longconv.compat.recipes import former_choices, former_recipe
from hf_longconv.tasks import TASKS
from hf_longconv.training.command_line import CommandLine
from hf_longconv.training.options import Housekeeping, Optimization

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
        data, _, housekeeping, _ = line.read(None)
        if is_main_process:
            check_can_write(Path(housekeeping.output_dir))
        data.check_files()
    from hf_longconv.models.pretrained import public_class
    from hf_longconv.training.checkpoints import newest_progress
    from hf_longconv.training.loop import Loop

    configs = list(map(public_class, entry.configs))
    data, optimization, housekeeping, fields = line.read(configs)
    builder, trains, stored = entry.module("build"), optimization.max_steps != 0, None
    # A default or built-in recipe may change between releases, so a stopped run reuses the one in its checkpoint.
    # A user's recipe file is read anew.
    if trains and (as_command if line.recipe_path is None else not line.recipe_path.is_file()):
        name, stopped = line.recipe_path and line.recipe_path.stem, newest_progress(Path(housekeeping.output_dir))
        if stopped is not None and stopped.recipe is not None and stopped.recipe["name"] == name:
            recipe = stopped.recipe["fields"]
        else:
            # An earlier release stored no recipe.
            former = stopped.settings if stopped is not None and "edition" not in stopped.settings else {}
            recipe = line.recipe or builder.default_recipe(
                data, fields | former_choices(former), housekeeping.output_dir
            )
            if former:
                recipe = former_recipe(recipe, former)
            recipe = {key: list(map(str, x)) if isinstance(x, list) else str(x) for key, x in recipe.items()}
        if name is None and is_main_process and (chosen := line.not_overridden(recipe)):
            print("Chosen for this data:", *chosen, flush=True)
        stored = {"name": name, "fields": recipe}
        data, optimization, housekeeping, fields = line.read(configs, recipe)
    loop = Loop(optimization, housekeeping, stored)
    with loop.accelerator.main_process_first() if entry.main_process_first else contextlib.nullcontext():
        built = builder.build(data, fields, trains, housekeeping.output_dir)
    return loop.run(built)
