"""A run's `checkpoint-N` folders. Each appears whole or not at all, and loads with `from_pretrained`."""

import dataclasses
import json
import re
import shutil
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from safetensors.torch import load_model

from hf_longconv.training.task import Task

FORMAT_VERSION = 1
_PROGRESS = "progress.json"
_PARTIAL = ".partial-checkpoint"


@dataclasses.dataclass
class Progress:
    settings: dict[str, Any]  # a run resumes only with the same
    step: int = 0
    best_step: int | None = None
    best_score: float | None = None
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    format_version: int = FORMAT_VERSION


class Checkpoints:
    def __init__(self, folder: Path, accelerator: Accelerator, task: Task) -> None:
        self._folder, self._accelerator, self._task = folder, accelerator, task

    def steps(self) -> list[int]:
        matches = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in self._folder.glob("checkpoint-*"))
        return sorted(int(match[1]) for match in matches if match)

    def resume(self, settings: dict[str, Any]) -> Progress:
        """Loads the newest checkpoint, if there is one."""
        settings = json.loads(json.dumps(settings))
        if not self.steps():
            return Progress(settings)
        path = self._path(self.steps()[-1])
        try:
            saved = json.loads((path / _PROGRESS).read_bytes())
        except (FileNotFoundError, ValueError):
            raise ValueError(
                f"{path} has no readable {_PROGRESS}, so it cannot be resumed; choose another --output_dir"
            ) from None
        if saved["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} has `format_version` {saved['format_version']}; upgrade hf-longconv to resume it")
        progress = Progress(**saved)
        for name, value in progress.settings.items():  # a later release may add settings
            if settings.get(name) != value:
                raise ValueError(
                    f"{path} is from a run whose `{name}` was {value!r}, not {settings.get(name)!r}. "
                    "Resume with the same settings, or choose another --output_dir"
                )
        self._accelerator.load_state(str(path))
        return progress

    def save(self, progress: Progress, keep: int) -> None:
        accelerator, partial = self._accelerator, self._folder / _PARTIAL
        if accelerator.is_main_process:
            shutil.rmtree(partial, ignore_errors=True)
        accelerator.wait_for_everyone()
        accelerator.save_state(str(partial))
        accelerator.wait_for_everyone()
        if accelerator.is_main_process:
            self._task.model.config.save_pretrained(partial)
            self._task.processor.save_pretrained(partial)
            (partial / _PROGRESS).write_text(json.dumps(dataclasses.asdict(progress), indent=1))
            partial.rename(self._path(progress.step))
            for step in set(self.steps()[:-keep]) - {progress.best_step}:
                shutil.rmtree(self._path(step).rename(partial))  # so that half of one is never left under its name
        accelerator.wait_for_everyone()

    def load_weights(self, step: int) -> None:
        load_model(self._task.model, self._path(step) / "model.safetensors")

    def _path(self, step: int) -> Path:
        return self._folder / f"checkpoint-{step}"
