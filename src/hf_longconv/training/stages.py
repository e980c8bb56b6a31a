"""Runs the stages of a curriculum. Each is an ordinary run, which starts from the model of the stage before.

The last stage works in `--output_dir`, and each earlier one in a subfolder. Most recipes have only a last stage.
"""

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from transformers import AutoConfig

from hf_longconv.training import results
from hf_longconv.training.checkpoints import Progress, newest_progress
from hf_longconv.training.dry_run import estimate, in_hours
from hf_longconv.training.loop import Loop
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.recipes import STAGES, Recipe
from hf_longconv.training.reporting import say
from hf_longconv.training.task import Fields, Task

_OF_FRESH_MODELS = ("tokenizer_name", "vocab_size", "pad_vocab_size_multiple", "max_vocab_size")
_CUTS, _OF_PROCESSORS = ("max_seq_length", "max_signal_length"), ("image_size", "sampling_rate", "reverse_complement")
_NUMBER = "curriculum_stage"  # among the facts of a stage before the last


class Stage(NamedTuple):
    """The flags of one run, as `CommandLine.read` gives them."""

    data: Any
    optimization: Optimization
    housekeeping: Housekeeping
    fields: Fields


def run_stages(
    stages: list[Stage],
    earlier: list[Recipe],
    stored_recipe: dict[str, Any] | None,
    build: Callable[..., Task],
    main_process_first: bool,
) -> dict[str, Any]:
    """Runs the `stages` that are not finished, and returns the results of the last.

    Args:
        earlier: What the recipe changes in each stage before the last, for the record.
        stored_recipe: What the checkpoints store of the recipe.
        build: The task's function that makes a `Task` from a stage's flags.
        main_process_first: Whether the other processes wait for the main one to `build`.
    """
    if stages[-1].housekeeping.dry_run:
        return _dry_run(stages, build, main_process_first)
    stages, last = _linked(stages, stages[-1].housekeeping.output_dir), stages[-1]
    trains, output_dir = last.optimization.max_steps != 0, last.housekeeping.output_dir
    if trains and not earlier and earlier_progress(output_dir) and not newest_progress(Path(output_dir)):
        raise ValueError(f"{output_dir} holds a stopped curriculum; pass its --recipe, or choose another --output_dir")
    begun = [index for index, x in enumerate(stages) if earlier and newest_progress(Path(x.housekeeping.output_dir))]
    first = max(begun, default=0)
    with contextlib.ExitStack() as holding:
        for index, stage in enumerate(stages[first:], first):
            is_last, folder = index == len(earlier), stage.housekeeping.output_dir
            loop = Loop(stage.optimization, stage.housekeeping, stored_recipe, is_locked=is_last and index > first)
            if index == first and not is_last:  # the last stage would meet these faults only after the others
                loop.lock(Path(output_dir), holding)
                results.check_holds_no_run(Path(output_dir))
                if loop.accelerator.is_main_process:
                    results.open_repo(last.housekeeping)
            if earlier:
                say(loop.accelerator, f"Stage {index + 1} of {len(stages)}")
            edition = loop.edition()
            if index and edition > 2:
                stage, kept = _renewed(stage, stages[:index])
                if kept:
                    say(loop.accelerator, f"This stage keeps an earlier one's {', '.join(kept)}.")
            with loop.accelerator.main_process_first() if main_process_first else contextlib.nullcontext():
                task = build(stage.data, stage.fields, trains, folder, edition)
            task.rebuild = None  # it is in the run's edition already
            _note_curriculum(task, earlier[:index], is_last)
            summary = loop.run(task, is_last)
    return summary


def _dry_run(stages: list[Stage], build: Callable[..., Task], main_process_first: bool) -> dict[str, Any]:
    """Estimates each stage, and returns the last one's figures, with the `seconds` of all.

    A stage starts from the model of the one before, so each process keeps those in a temporary folder.
    """
    seconds, output_dir = 0.0, stages[-1].housekeeping.output_dir
    with tempfile.TemporaryDirectory() as scratch:
        for index, stage in enumerate(stages := _linked(stages, scratch)):
            loop = Loop(stage.optimization, dataclasses.replace(stage.housekeeping, report_to=[]))
            if len(stages) > 1:
                say(loop.accelerator, f"Stage {index + 1} of {len(stages)}")
            stage = _renewed(stage, stages[:index])[0] if index else stage
            with loop.accelerator.main_process_first() if main_process_first else contextlib.nullcontext():
                task = build(stage.data, stage.fields, stage.optimization.max_steps != 0, output_dir)
            seconds += (plan := estimate(loop, task))["seconds"]
            if index + 1 < len(stages):
                task.save(Path(stage.housekeeping.output_dir))
    if len(stages) > 1:
        say(loop.accelerator, f"All stages together would take about {in_hours(seconds)}.")
    loop.accelerator.end_training()
    return plan | {"seconds": seconds}


def earlier_progress(output_dir: str) -> Progress | None:
    """Reads the progress of the first stage of a curriculum in `output_dir`. None if there is no such stage."""
    progress = newest_progress(_folder_of(output_dir, 1))
    return progress if progress is not None and _NUMBER in progress.settings else None


def _folder_of(output_dir: str, number: int) -> Path:
    return Path(output_dir, f"stage-{number}")


def _linked(stages: list[Stage], output_dir: str) -> list[Stage]:
    """Gives each earlier stage its own folder in `output_dir`, and has the next one start from the model there."""
    stages = list(stages)
    for number in range(1, len(stages)):
        before, after, folder = stages[number - 1], stages[number], str(_folder_of(output_dir, number))
        if before.optimization.max_steps == 0:
            raise ValueError(f"stage {number} has no steps, and so would leave no model for the next")
        local: dict[str, Any] = {"push_to_hub": False, "hub_model_id": None, "hub_private_repo": None}
        kept = dataclasses.replace(before.housekeeping, output_dir=folder, **local)
        settled: dict[str, Any] = {name: None for name in _OF_FRESH_MODELS if hasattr(after.data, name)}
        settled |= {"new_head": False} if hasattr(after.data, "new_head") else {}
        stages[number - 1] = before._replace(housekeeping=kept)
        stages[number] = after._replace(data=dataclasses.replace(after.data, model_name_or_path=folder, **settled))
    return stages


def _renewed(stage: Stage, before: list[Stage]) -> tuple[Stage, list[str]]:
    """Takes back the cut and the dropout that only the stages `before` set, which their model would bring along.

    Also returns the other settings of theirs that stay, as the trained weights depend on them.
    """
    inherited = {name for other in before for name in other.fields} - stage.fields.keys()
    config = type(AutoConfig.from_pretrained(stage.data.model_name_or_path, trust_remote_code=False))
    usual = {x.name: x.default for x in dataclasses.fields(config) if x.name in inherited and "drop" in x.name}
    flags = {name for other in before for name, value in vars(other.data).items() if value is not None}
    unset = {name for name in flags if getattr(stage.data, name) is None}
    data = dataclasses.replace(stage.data, uncut=True) if unset.intersection(_CUTS) else stage.data
    kept = sorted(inherited.difference(usual) | unset.intersection(_OF_PROCESSORS))
    return stage._replace(data=data, fields=usual | stage.fields), kept


def _note_curriculum(task: Task, before: list[Recipe], is_last: bool) -> None:
    """Records in `task` the stages that came `before` it, and keeps its test data for the last stage."""
    if not is_last:
        task.splits = {name: rows for name, rows in task.splits.items() if name != "test"}
        task.facts |= {_NUMBER: len(before) + 1}
    if before:
        task.data_name += f", after a curriculum of {len(before)} earlier stage{'s' * (len(before) > 1)}"
        # The source is named from inside the output folder, so that the run still resumes if that moves.
        task.facts |= {STAGES: before, "model_name_or_path": str(_folder_of("", len(before)))}
