"""A run's `checkpoint-N` folders. Each appears whole or not at all, and loads with `from_pretrained`."""

import dataclasses
import json
import re
import shutil
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from hf_longconv.common.whole_files import remove_stale_scratch, replace_text, writing_folder
from hf_longconv.training.learner import Learner
from hf_longconv.training.task import EDITION, Task

FORMAT_VERSION = 1
_PROGRESS, _OPTIMIZER, _RANDOM = "progress.json", "optimizer.safetensors", "random.safetensors"
_PARTIAL = ".partial-checkpoint"


@dataclasses.dataclass
class Progress:
    """How far a run has come. A checkpoint holds it as `progress.json`."""

    settings: dict[str, Any]  # a resumed run must have the same settings
    step: int = 0
    validated_step: int = 0
    best_step: int | None = None
    best_score: float | None = None
    stream_position: Any = None
    loss_scaler: dict[str, Any] | None = None  # the state of float16's gradient scaler
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    recipe: dict[str, Any] | None = None  # the `name` and `fields` of a default or built-in recipe
    format_version: int = FORMAT_VERSION


def newest_progress(folder: Path) -> Progress | None:
    """Reads the progress of the stopped run in `folder`. None if there is no checkpoint."""
    if not (steps := _saved_steps(folder)):
        return None
    path = folder / f"checkpoint-{steps[-1]}"
    try:
        saved = json.loads((path / _PROGRESS).read_bytes())
        if (version := saved["format_version"]) <= FORMAT_VERSION:
            return Progress(**saved)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        problem = f"{path} has no readable {_PROGRESS}, so it cannot be resumed; choose another --output_dir"
        raise ValueError(problem) from None
    raise ValueError(f"{path} has `format_version` {version}; upgrade hf-longconv to resume it")


def edition_of(stopped: Progress | None) -> int:
    """Returns the version of data preparation (see `EDITION`) of a stopped run, or the newest for a new run."""
    return EDITION if stopped is None else stopped.settings.get("edition", 1)


def _saved_steps(folder: Path) -> list[int]:
    matches = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in folder.glob("checkpoint-*"))
    return sorted(int(match[1]) for match in matches if match)


class Checkpoints:
    """Saves, restores and removes a run's checkpoints. All processes make the same calls, and the main one writes."""

    def __init__(self, folder: Path, accelerator: Accelerator, task: Task) -> None:
        self._folder, self._accelerator, self._task = folder, accelerator, task

    def steps(self) -> list[int]:
        """The steps that have a checkpoint, in rising order."""
        return _saved_steps(self._folder)

    def path(self, step: int) -> Path:
        """The folder of the checkpoint of `step`."""
        return self._folder / f"checkpoint-{step}"

    def load_weights(self, step: int) -> None:
        """Loads a checkpoint's weights into the task's model."""
        model = self._task.model
        try:
            model.load_state_dict(type(model).from_pretrained(self.path(step)).state_dict())
        except SafetensorError as error:
            raise self._damaged(step, error) from None

    def restore(self, progress: Progress, learner: Learner) -> None:
        """Restores the optimiser, the random state and the loss scaler.

        A process that the saved run did not have keeps its fresh random state.
        """
        try:
            optimizer, random = (load_file(self.path(progress.step) / name) for name in (_OPTIMIZER, _RANDOM))
        except (SafetensorError, FileNotFoundError) as error:
            raise self._damaged(progress.step, error) from None
        learner.load_optimizer_state(optimizer)
        for name, generators in self._generators().items():
            if name in random:
                generators.set_rng_state(random[name])
        if self._accelerator.scaler is not None and progress.loss_scaler:
            self._accelerator.scaler.load_state_dict(progress.loss_scaler)

    def save(self, progress: Progress, learner: Learner) -> None:
        """Writes the checkpoint of the present step."""
        accelerator = self._accelerator
        learner.gather_weights()
        optimizer = learner.optimizer_state()
        states = [(name, generators.get_rng_state()) for name, generators in self._generators().items()]
        random: dict[str, Tensor] = dict(gather_object(states))
        progress.loss_scaler = accelerator.scaler and accelerator.scaler.state_dict()
        if accelerator.is_main_process:
            with writing_folder(self.path(progress.step), self._folder / _PARTIAL) as partial:
                self._task.save(partial)
                save_file(optimizer, partial / _OPTIMIZER)
                save_file(random, partial / _RANDOM)
                (partial / _PROGRESS).write_text(_as_json(progress))
        accelerator.wait_for_everyone()

    def update(self, progress: Progress) -> None:
        """Rewrites the progress in the present step's checkpoint, after its validation."""
        if self._accelerator.is_main_process:
            remove_stale_scratch(self.path(progress.step))
            replace_text(self.path(progress.step) / _PROGRESS, _as_json(progress))

    def prune(self, progress: Progress, keep: int) -> None:
        """Removes all checkpoints but the best and the `keep` newest."""
        self.remove(*set(self.steps()[:-keep]) - {progress.best_step})

    def remove(self, *steps: Any) -> None:
        """Removes the checkpoints of `steps`."""
        if self._accelerator.is_main_process:
            partial = self._folder / _PARTIAL
            shutil.rmtree(partial, ignore_errors=True)
            for step in steps:
                shutil.rmtree(self.path(step).rename(partial))  # so that half of one is never left under its name
        self._accelerator.wait_for_everyone()

    def _generators(self) -> dict[str, Any]:
        kind, process = self._accelerator.device.type, self._accelerator.process_index
        return {f"{process}/{kind}": torch.get_device_module(kind), f"{process}/cpu": torch}

    def _damaged(self, step: int, error: Exception) -> ValueError:
        return ValueError(f"{self.path(step)} is damaged ({error}). Remove it, to go on from the checkpoint before")


def _as_json(progress: Progress) -> str:
    return json.dumps(vars(progress), indent=1)
