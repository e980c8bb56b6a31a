"""Tells the terminal, the trackers and the run's history how training is going."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from statistics import fmean

from accelerate import Accelerator
from tqdm.auto import tqdm

from hf_longconv.training.checkpoints import Progress
from hf_longconv.training.learner import Learner
from hf_longconv.training.task import Task


def say(accelerator: Accelerator, message: str) -> None:
    """Prints a line on the main process, clear of any progress bar."""
    if accelerator.is_main_process:
        tqdm.write(message, sys.stdout)
        sys.stdout.flush()  # a scheduler's log file would otherwise lag by many steps


@contextlib.contextmanager
def announcing_compilation(accelerator: Accelerator) -> Iterator[None]:
    """Prints the line that `flashbutterfly` logs before it compiles a GPU kernel, as the run would seem to hang."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(accelerator, record.getMessage())

    logger, printer = logging.getLogger("flashbutterfly"), Printer()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)


def progress_bar(accelerator: Accelerator, name: str, **options: object) -> tqdm:
    """A bar that shows only on the main process, and only in a terminal."""
    return tqdm(desc=name, disable=None if accelerator.is_main_process else True, **options)


def in_words(values: dict[str, float]) -> str:
    """Formats values as `name 1.23, other 4`."""
    return ", ".join(
        f"{name} {value:,}" if isinstance(value, int) else f"{name} {value:.5g}" for name, value in values.items()
    )


def compare_with_baselines(task: Task, split: str, scores: dict[str, float]) -> str:
    """A sentence that says whether the model has beaten each baseline in the task's main metric.

    A baseline's score has its name as a prefix, as in `last_value_mse`.
    """
    metric, sign = task.main_metric, 1 if task.greater_is_better else -1
    suffix = f"_{metric}"
    baselines = {name.removesuffix(suffix): score for name, score in scores.items() if name.endswith(suffix)}
    verdicts = (
        f"{'beats' if sign * scores[metric] > sign * score else 'HAS NOT BEATEN'} "
        f"the {name.replace('_', '-')} baseline ({score:.4g})"
        for name, score in baselines.items()
    )
    return f"In {metric} on the {split} data, the model ({scores[metric]:.4g}) {', and '.join(verdicts)}."


class Reporter:
    """Reports a run's losses and speed to the terminal, the trackers and its history."""

    def __init__(self, accelerator: Accelerator, progress: Progress, steps: int, unit: str, units_a_step: int) -> None:
        self._accelerator, self._progress, self._steps = accelerator, progress, steps
        self._unit, self._units_a_step = unit, units_a_step
        self._first_step, self._start = progress.step, time.monotonic()
        self._unreported: list[float] = []  # the host's seconds for each step
        self.bar = progress_bar(accelerator, "Training", initial=progress.step, total=steps)

    def count(self, seconds: float) -> None:
        """Notes one step, which the device may not have finished."""
        self._unreported.append(seconds)
        self.bar.update()

    def report_training(self, learner: Learner) -> None:
        """Reports the means since the last report, and raises if a loss or a gradient was not finite.

        The estimate of the time left includes saving and evaluating. The speed counts only the training steps.
        """
        if not self._unreported:
            return
        waiting_since = time.monotonic()
        loss, gradient_norm = map(fmean, zip(*learner.outcomes(self._progress.step), strict=True))
        seconds = (sum(self._unreported) + time.monotonic() - waiting_since) / len(self._unreported)
        self._unreported.clear()
        values = {"loss": loss, **learner.rates(), "grad_norm": gradient_norm}
        if (live := learner.live_taps()) is not None:
            values["live_taps"] = live
        step, speed = self._progress.step, self._units_a_step / seconds
        left = (time.monotonic() - self._start) / (step - self._first_step) * (self._steps - step)
        self._accelerator.log({f"{self._unit}_per_second": speed, "seconds_left": left}, step)
        self.report(values, f", {speed:,.0f} {self._unit}/s, {tqdm.format_interval(left)} left")

    def report(self, values: dict[str, float], timing: str = "") -> None:
        """Adds `values` to the history, logs them and prints them."""
        step = self._progress.step
        self._progress.history.append({"step": step, **values})
        self._accelerator.log(values, step)
        say(self._accelerator, f"Step {step}/{self._steps}: {in_words(values)}{timing}")
