"""The training loop of every task, on Accelerate."""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from accelerate.utils import gather_object, set_seed

from hf_longconv.common.folder_lock import check_can_write, locked
from hf_longconv.hub.card import RunSummary
from hf_longconv.training import results, resuming
from hf_longconv.training.batches import Feed, Stream, on_device
from hf_longconv.training.checkpoints import Checkpoints, Progress, edition_of, newest_progress
from hf_longconv.training.launch import (
    check_folder_is_shared,
    describe_launch,
    make_accelerator,
    make_team,
    putting_off_sigterm,
)
from hf_longconv.training.learner import Learner, NotFiniteError
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.precision import with_default_precision
from hf_longconv.training.reporting import (
    Reporter,
    announcing_compilation,
    compare_with_baselines,
    in_words,
    progress_bar,
    say,
)
from hf_longconv.training.task import EDITION, Task

_STREAM_EVAL_STEPS = 1000
_FEWEST_SCORED = {"tokens": 1000, "positions": 1000, "rows": 30}


class Loop:
    """Trains a task's model: steps, evaluation, checkpoints and resuming.

    Create it before the task, as it seeds the model's initial weights. `recipe` is stored in the checkpoints.
    `is_locked` says that the caller has locked the output folder.
    """

    def __init__(
        self,
        optimization: Optimization,
        options: Housekeeping,
        recipe: dict[str, Any] | None = None,
        is_locked: bool = False,
    ) -> None:
        self._is_locked = is_locked
        self._stored_recipe, optimization = recipe, with_default_precision(optimization, options)
        self.optimization, self.options, self.folder = optimization, options, Path(options.output_dir)
        self.accelerator = make_accelerator(optimization, options)
        self.team = make_team(self.accelerator)
        if not is_locked:
            self._on_main_process(lambda: check_can_write(self.folder))
        if not options.dry_run:
            check_folder_is_shared(self.team, self.folder)
        self.rows_a_step = optimization.rows_a_step(self.accelerator.num_processes)
        self.eval_batch_size = options.per_device_eval_batch_size or optimization.per_device_train_batch_size
        set_seed(optimization.seed)

    def run(self, task: Task, is_last: bool = True) -> dict[str, Any]:
        """Trains, scores the checkpoint that did best in validation, and saves it. Returns the results.

        The processes part afterwards, unless `is_last` is false because another run follows.
        """
        with contextlib.ExitStack() as holding, announcing_compilation(self.accelerator):
            if not self._is_locked:
                self.lock(self.folder, holding)
            summary = self._run(task)
            if is_last:
                self.accelerator.end_training()
            else:
                for tracker in self.accelerator.trackers:
                    tracker.finish()
            return summary

    def edition(self) -> int:
        """The version of data preparation that the run needs: see `EDITION`."""
        return edition_of(newest_progress(self.folder) if self.optimization.max_steps != 0 else None)

    def lock(self, folder: Path, holding: contextlib.ExitStack) -> None:
        """Locks `folder` until `holding` closes. All processes call this together."""
        self._on_main_process(lambda: holding.enter_context(locked(folder)))

    def _on_main_process(self, work: Callable[[], None]) -> None:
        """Does `work` on the main process. If it fails, so do all processes."""
        self.team.together(work if self.accelerator.is_main_process else lambda: None)

    def _run(self, task: Task) -> dict[str, Any]:
        accelerator, trains = self.accelerator, self.optimization.max_steps != 0
        if trains and "train" not in task.splits:
            raise ValueError("there is no training data; pass --max_steps 0 to evaluate only")
        if not trains and self.options.push_to_hub:
            raise ValueError("--max_steps 0 makes no model for --push_to_hub to upload")
        stopped = newest_progress(self.folder) if trains else None
        if (edition := edition_of(stopped)) != EDITION and task.rebuild is not None:
            with accelerator.main_process_first():
                task = task.rebuild(edition=edition)
        checkpoints = Checkpoints(self.folder, accelerator, task)
        results.check_inputs_are_kept(self.folder, task)
        identity = resuming.identity(task, self._settings()) | {"edition": edition}
        if stopped is None:
            results.check_nothing_is_replaced(self.folder, task, trains)
        else:
            resuming.check_same_run(checkpoints.path(stopped.step), stopped.settings, identity, task, self.optimization)
        progress = stopped or Progress({})
        progress.recipe = self._stored_recipe
        progress.settings = identity if trains else {}  # an earlier release may have recorded less
        if len(set(gather_object([progress.step]))) > 1:
            raise ValueError(f"the processes see different checkpoints in {self.folder}; all machines must share it")
        for sentence in filter(None, task.reading):
            say(accelerator, sentence)
        if accelerator.is_main_process:
            _warn_of_small_splits(task)
        repo_id = results.open_repo(self.options) if accelerator.is_main_process else None
        accelerator.init_trackers(self.folder.resolve().name, vars(self.optimization))

        transformers.logging.disable_progress_bar()  # it would draw one for each checkpoint
        feed = Feed(task, self.team, self.options.dataloader_num_workers, progress.stream_position)
        if trains:
            self._train(feed, checkpoints, progress)
            accelerator.free_memory()
            checkpoints.load_weights(progress.best_step or progress.step)
        task.model.to(accelerator.device)
        by_split = {split: self._evaluate(feed, task.model, split) for split in task.splits if split != "train"}
        scores = {name: value for split in by_split for name, value in _named(split, by_split[split]).items()}
        summary: dict[str, Any] = {"steps": progress.step, "best_step": progress.best_step, "data": task.data_name}
        summary |= {name: next(iter(by_split.values()))[name] for name in task.headlines} | task.facts | scores
        summary |= {name: value for split in by_split for name, value in _named(split, task.details(split)).items()}
        if accelerator.is_main_process:
            if trains:
                settings = {"steps": progress.step, "best_step": progress.best_step, **self._settings()}
                run = RunSummary([task.data_name], [task.dataset_id] if task.dataset_id else [], settings, scores)
                model_files = results.save_model(self.folder, task, run, progress.history, repo_id)
            results.write_outputs(self.folder, task)
            results.write_results(self.folder, summary | {"settings": progress.settings, "history": progress.history})
        # A process that exits straight after a gather can abort, as Gloo's threads still free its tensors, and the
        # launcher then stops the one that is saving. The upload comes later, for it may outlast a barrier's timeout.
        accelerator.wait_for_everyone()
        if repo_id is not None:
            results.upload(self.folder, repo_id, [*model_files, *(task.outputs if task.pushes_outputs else ())])
        accelerator.log(scores, progress.step)
        say(accelerator, f"{task.data_name}: {in_words(scores) or 'nothing to score'}")
        for split, split_scores in by_split.items():
            count, unit = task.scored(split)
            too_few = f"The {split} data has too few {unit} ({count:,}) to compare the model with a baseline."
            is_enough = count >= _FEWEST_SCORED[unit]
            say(accelerator, compare_with_baselines(task, split, split_scores) if is_enough else too_few)
        say(accelerator, f"Results are in {self.folder}: {', '.join(['results.json', *task.outputs])}")
        return summary

    def _train(self, feed: Feed, checkpoints: Checkpoints, progress: Progress) -> None:
        """Takes the steps that are left, with their checkpoints and validations."""
        accelerator, settings, options, task = self.accelerator, self.optimization, self.options, feed.task
        steps, eval_steps = self.lengths(task)
        if progress.step > steps:
            raise ValueError(f"{self.folder} holds a run that is at step {progress.step} already, past {steps}")
        learner = self._start(task, checkpoints, progress)
        unit, size = ("tokens", task.tokens_a_row) if task.tokens_a_row else ("rows", 1)
        reporter = Reporter(accelerator, progress, steps, unit, size * self.rows_a_step)
        batches = feed.training(self.rows_a_step, settings.per_device_train_batch_size, settings.seed, progress.step)

        def is_due(interval: int | None) -> bool:
            """Whether this is the last step, or a multiple of `interval`."""
            return progress.step == steps or (interval is not None and progress.step % interval == 0)

        def save() -> None:
            """Logs and saves the present step, unless it has a checkpoint already."""
            if progress.step > last_saved:
                reporter.report_training(learner)  # raises if the weights are spoilt
                checkpoints.save(progress, learner)

        def train_to_a_checkpoint() -> None:
            """Takes steps until a checkpoint is due, SIGTERM comes or the data fails, and then saves."""
            with putting_off_sigterm(self.team) as is_terminated:
                while True:
                    start = time.monotonic()
                    try:
                        passes = next(batches)
                    except Exception:
                        save()
                        if is_terminated():
                            return
                        if progress.step:
                            say(accelerator, f"The data failed. Step {progress.step} is saved, to resume from.")
                        raise
                    learner.step(passes, settings.rate_factor(progress.step, steps))
                    progress.step, progress.stream_position = progress.step + 1, feed.position
                    reporter.count(time.monotonic() - start)
                    if is_terminated() or is_due(eval_steps) or is_due(options.save_steps):
                        return save()
                    if is_due(options.logging_steps):
                        reporter.report_training(learner)

        with reporter.bar, contextlib.closing(batches):
            try:
                while True:
                    # Validation follows the save, so that a run which is stopped in it loses no steps.
                    if progress.step > progress.validated_step and is_due(eval_steps):
                        reporter.report(self._validate(feed, learner, checkpoints, progress))
                        checkpoints.update(progress)
                    checkpoints.prune(progress, options.save_total_limit)
                    if progress.step == steps or self._is_good_enough(task, progress.best_score):
                        return
                    last_saved = progress.step
                    train_to_a_checkpoint()
            except NotFiniteError as error:
                advice = "Try a lower --learning_rate"
                if saved := checkpoints.steps():
                    good = checkpoints.path(saved[-1])
                    advice += f" in a new --output_dir, from the last good checkpoint: --model_name_or_path {good}"
                raise ValueError(f"{error}. {advice}") from None

    def _is_good_enough(self, task: Task, score: float | None) -> bool:
        if score is None or (goal := self.optimization.stop_at_score) is None:
            return False
        return score >= goal if task.greater_is_better else score <= goal

    def lengths(self, task: Task) -> tuple[int, int]:
        """The number of steps in the run, and the number between two evaluations."""
        settings, data = self.optimization, task.splits["train"]
        if not isinstance(data, Stream):
            epoch = len(data) / self.rows_a_step
            steps = settings.max_steps or math.ceil(settings.num_train_epochs * len(data) / self.rows_a_step)
            return steps, self.options.eval_steps or math.ceil(epoch)
        if settings.max_steps is None:
            raise ValueError("the data is streamed, so its epochs have no known length; pass --max_steps")
        if self.options.dataloader_num_workers:
            raise ValueError("a stream has a reader of its own; leave out --dataloader_num_workers")
        return settings.max_steps, self.options.eval_steps or _STREAM_EVAL_STEPS

    def _start(self, task: Task, checkpoints: Checkpoints, progress: Progress) -> Learner:
        """Makes the optimiser, and restores the stopped run's state if there is one."""
        accelerator = self.accelerator
        if progress.step:
            checkpoints.load_weights(progress.step)
        learner = Learner(task, accelerator, self.optimization, self.options.activation_checkpointing)
        set_seed(self.optimization.seed + accelerator.process_index)  # processes must not share their dropout
        if progress.step:
            checkpoints.restore(progress, learner)
        say(
            accelerator,
            f"{f'Resuming at step {progress.step}' if progress.step else 'Training'}: "
            f"{task.model.num_parameters():,} parameters, {self.rows_a_step} rows a step, "
            f"on {describe_launch(accelerator)}",
        )
        return learner

    def _validate(self, feed: Feed, learner: Learner, checkpoints: Checkpoints, progress: Progress) -> dict[str, float]:
        """Scores the validation split, and notes in `progress` whether this step is the best so far.

        Of steps with the same score, the best is the one with the lowest loss.
        """
        scores = self._evaluate(feed, learner.model, "validation")
        if not math.isfinite(scores["loss"]):
            checkpoints.remove(progress.step)
            raise NotFiniteError(f"the validation loss is {scores['loss']} after step {progress.step}")
        score, sign = scores[feed.task.main_metric], 1 if feed.task.greater_is_better else -1
        losses = {entry["step"]: entry["eval_loss"] for entry in progress.history if "eval_loss" in entry}
        best_loss = losses.get(progress.best_step or 0, math.inf)
        if progress.best_score is None or (sign * score, -scores["loss"]) >= (sign * progress.best_score, -best_loss):
            progress.best_step, progress.best_score = progress.step, score
        progress.validated_step = progress.step
        return _named("validation", scores)

    @torch.no_grad()
    def _evaluate(self, feed: Feed, model: Any, split: str) -> dict[str, float]:
        batches, counts = feed.evaluation(split, self.eval_batch_size)
        measures = []
        for batch in progress_bar(self.accelerator, split, iterable=batches, total=len(counts), leave=False):
            with self.accelerator.autocast():
                measures.append(feed.task.measure(model.eval(), on_device(batch, self.accelerator.device)))
        return feed.task.score(split, gather_object(list(itertools.compress(measures, counts))))

    def _settings(self) -> dict[str, Any]:
        return self.optimization.must_match(self.accelerator.num_processes)


def _warn_of_small_splits(task: Task) -> None:
    for split in task.splits.keys() - {"train"}:
        count, unit = task.scored(split)
        if count < _FEWEST_SCORED[unit]:
            amount = f"{count:,} {unit.removesuffix('s') if count == 1 else unit}"
            advice = task.enlarging.format(split=split)
            if split == "validation" and hasattr(task.options, "validation_split_percentage"):
                advice += " or, if it is held out of the training data, raise --validation_split_percentage"
            warnings.warn(f"the {split} data has only {amount}, too few to judge a model by. {advice}", stacklevel=1)


def _named(split: str, scores: dict[str, Any]) -> dict[str, Any]:
    """Prefixes the scores' names with the split, as `Trainer` does: `eval_loss`, `test_loss`."""
    return {f"{'eval' if split == 'validation' else split}_{name}": value for name, value in scores.items()}
