"""Times a few steps of a run, to tell what all of it would take."""

import contextlib
import itertools
import resource
import statistics
import sys
import time
from typing import Any

import torch
from tqdm.auto import tqdm

from hf_longconv.training.batches import Feed, on_device
from hf_longconv.training.launch import describe_launch
from hf_longconv.training.learner import Learner
from hf_longconv.training.loop import Loop
from hf_longconv.training.reporting import announcing_compilation, say
from hf_longconv.training.task import Task

_MOST_STEPS, _ENOUGH_SECONDS = 20, 15  # it stops at either, but times at least one step
_SCORED_BATCHES = 3


def estimate(loop: Loop, task: Task) -> dict[str, Any]:
    """Prints and returns the run's parameters, tokens or rows, peak memory and time. It saves nothing."""
    if "train" not in task.splits:
        raise ValueError("--dry_run times training, and there is no training data or no step")
    accelerator, (steps, eval_steps) = loop.accelerator, loop.lengths(task)
    for sentence in filter(None, task.reading):
        say(accelerator, sentence)
    feed = Feed(task, loop.team, loop.options.dataloader_num_workers)
    learner = Learner(task, accelerator, loop.optimization, loop.options.activation_checkpointing)
    with announcing_compilation(accelerator):
        step_seconds = _step_seconds(loop, feed, learner)
        scoring = {split: _scoring_seconds(loop, feed, learner, split) for split in task.splits if split != "train"}
    accelerator.free_memory()
    validations = -(-steps // eval_steps)
    scoring_seconds = validations * scoring.get("validation", 0) + sum(scoring.values())
    unit, amount = "tokens" if task.tokens_a_row else "rows", steps * loop.rows_a_step * (task.tokens_a_row or 1)
    plan: dict[str, float] = {"parameters": task.model.num_parameters(), "steps": steps, unit: amount}
    plan |= {"peak_bytes": _peak_bytes(accelerator.device), "seconds": steps * step_seconds + scoring_seconds}
    say(accelerator, f"The run would train {plan['parameters']:,} parameters on {amount:,} {unit}, in {steps:,} steps.")
    say(
        accelerator,
        f"On {describe_launch(accelerator)}, a step takes {step_seconds:.3g} s, and memory peaks at "
        f"{plan['peak_bytes'] / 1e9:.1f} GB a process. The whole run would take about {in_hours(plan['seconds'])}, "
        f"of which {in_hours(scoring_seconds)} is evaluation.",
    )
    return plan


def in_hours(seconds: float) -> str:
    """Formats a time as `H:MM:SS`, or `MM:SS` under an hour."""
    return tqdm.format_interval(seconds)


def _step_seconds(loop: Loop, feed: Feed, learner: Learner) -> float:
    """Returns the median time of a step. The first, which compiles and allocates, does not count."""
    settings, seconds = loop.optimization, list[float]()
    batches = feed.training(loop.rows_a_step, settings.per_device_train_batch_size, settings.seed, 0)
    with contextlib.closing(batches):
        while len(seconds) <= _MOST_STEPS and not any(loop.team.gather([sum(seconds[1:]) > _ENOUGH_SECONDS])):
            start = time.monotonic()
            learner.step(next(batches), rate_factor=0)
            learner.outcomes(len(seconds) + 1)  # waits for the device
            seconds.append(time.monotonic() - start)
    return statistics.median(seconds[1:])


@torch.no_grad()
def _scoring_seconds(loop: Loop, feed: Feed, learner: Learner, split: str) -> float:
    """Returns the time to score a split, from its first few batches."""
    batches, counts = feed.evaluation(split, loop.eval_batch_size)
    seconds = []
    for batch in itertools.islice(batches, _SCORED_BATCHES):
        start = time.monotonic()
        with loop.accelerator.autocast():
            feed.task.measure(learner.model.eval(), on_device(batch, loop.accelerator.device))
        seconds.append(time.monotonic() - start)
    return statistics.median_low(seconds) * len(counts)


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_reserved(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
