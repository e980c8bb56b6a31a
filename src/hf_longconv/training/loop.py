"""The training loop of every script, on Accelerate."""

import contextlib
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object, send_to_device, set_seed
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from hf_longconv.hub.card import Run
from hf_longconv.training import results
from hf_longconv.training.batches import evaluation_batches, training_batches
from hf_longconv.training.checkpoints import Checkpoints, Progress
from hf_longconv.training.options import Housekeeping, Optimization
from hf_longconv.training.parameter_groups import parameter_groups
from hf_longconv.training.task import Task

Batch = Mapping[str, Tensor]


class Loop:
    """Made before the task, whose model it seeds."""

    def __init__(self, optimization: Optimization, options: Housekeeping) -> None:
        self.optimization, self.options, self.folder = optimization, options, Path(options.output_dir)
        trackers = set(options.report_to) - {"none"}
        self.accelerator = Accelerator(
            cpu=options.use_cpu
            or not torch.accelerator.is_available(),  # or several CPU processes would each run alone
            mixed_precision=optimization.mixed_precision,
            log_with=list(trackers) or None,
            project_dir=options.output_dir,
        )
        if self.accelerator.mixed_precision == "fp16" and self.accelerator.device.type == "cpu":
            raise ValueError("--mixed_precision fp16 does nothing on a CPU; use bf16")
        if missing := trackers - {"all", *map(str, self.accelerator.log_with)}:
            raise ValueError(f"--report_to {missing.pop()} needs a package that is not installed")
        self._rows_a_step = (
            optimization.per_device_train_batch_size
            * optimization.gradient_accumulation_steps
            * self.accelerator.num_processes
        )
        set_seed(optimization.seed)

    def run(self, task: Task) -> dict[str, Any]:
        """Trains, scores the checkpoint that did best in validation, and saves it. Returns the results."""
        accelerator, trains = self.accelerator, self.optimization.max_steps != 0
        if trains and "train" not in task.splits:
            raise ValueError("there is no training data; pass --max_steps 0 to evaluate only")
        if not trains and self.options.push_to_hub:
            raise ValueError("--max_steps 0 makes no model for --push_to_hub to upload")
        checkpoints = Checkpoints(self.folder, accelerator, task)
        if not (trains and checkpoints.steps()):
            results.check_nothing_is_replaced(self.folder, trains)
        self.folder.mkdir(parents=True, exist_ok=True)
        repo_id = results.open_repo(self.options) if accelerator.is_main_process else None
        accelerator.init_trackers(self.folder.resolve().name, vars(self.optimization))

        task.model.to(accelerator.device)
        progress = self._train(task, checkpoints) if trains else Progress({})
        if progress.best_step is not None:
            checkpoints.load_weights(progress.best_step)
        scores = {
            name: value
            for split in task.splits
            if split != "train"
            for name, value in self._evaluate(task, split).items()
        }
        summary = {
            "steps": progress.step,
            "best_step": progress.best_step,
            "data": task.data_name,
            **task.facts,
            **scores,
        }
        if accelerator.is_main_process:
            results.write_results(self.folder, summary | {"settings": progress.settings, "history": progress.history})
            if trains:
                settings = {"steps": progress.step, "best_step": progress.best_step, **self.optimization.must_match()}
                run = Run([task.data_name], [task.dataset_id] if task.dataset_id else [], settings, scores)
                results.save_model(self.folder, task, run, repo_id)
        accelerator.log(scores, progress.step)
        self._say(f"{task.data_name}: {_in_words(scores)}\nResults are in {self.folder}")
        accelerator.end_training()
        return summary

    def _train(self, task: Task, checkpoints: Checkpoints) -> Progress:
        accelerator, settings, options = self.accelerator, self.optimization, self.options
        rows = len(task.splits["train"])
        steps = settings.max_steps or math.ceil(settings.num_train_epochs * rows / self._rows_a_step)
        eval_steps = options.eval_steps or math.ceil(rows / self._rows_a_step)
        if options.activation_checkpointing:
            task.model.activation_checkpointing_enable()
        groups = parameter_groups(
            task.model, weight_decay=settings.weight_decay, kernel_learning_rate=settings.kernel_learning_rate
        )
        model, optimizer = accelerator.prepare(
            task.model, torch.optim.AdamW(groups, settings.learning_rate, fused=True)
        )
        peak_rates = [group["lr"] for group in optimizer.param_groups]
        set_seed(settings.seed + accelerator.process_index)  # processes must not share their dropout

        progress = checkpoints.resume(self._identity(task))
        if progress.step > steps:
            raise ValueError(f"{self.folder} holds a run that is at step {progress.step} already, past {steps}")
        if progress.step:
            self._say(f"Resuming at step {progress.step}")
        indices = training_batches(
            rows, settings.seed, progress.step * self._rows_a_step, settings.per_device_train_batch_size, *self._share
        )
        batches, losses = self._load(task, "train", indices), []
        with tqdm(desc="Training", initial=progress.step, total=steps, disable=not accelerator.is_main_process) as bar:
            while progress.step < steps:
                for group, peak in zip(optimizer.param_groups, peak_rates, strict=True):
                    group["lr"] = peak * settings.rate_factor(progress.step, steps)
                losses.append(self._step(model.train(), optimizer, batches))
                progress.step += 1
                bar.update()
                evaluates = progress.step % eval_steps == 0 or progress.step == steps
                saves = evaluates or (options.save_steps is not None and progress.step % options.save_steps == 0)
                if saves or progress.step % options.logging_steps == 0:
                    loss = self._finite_mean(losses, progress.step)
                    self._record(progress, {"loss": loss, "learning_rate": optimizer.param_groups[0]["lr"]})
                    bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
                    losses.clear()
                if evaluates:
                    self._validate(task, progress)
                if saves:
                    checkpoints.save(progress, options.save_total_limit)
        return progress

    def _step(self, model: Any, optimizer: Any, batches: Iterator[Batch]) -> Tensor:
        accelerator, passes = self.accelerator, self.optimization.gradient_accumulation_steps
        total = torch.zeros((), device=accelerator.device)
        for remaining in reversed(range(passes)):
            with accelerator.no_sync(model) if remaining else contextlib.nullcontext():
                loss = model(**next(batches)).loss / passes
                # `backward` divides by the accumulation that a launcher may have set, and ours is counted already.
                accelerator.backward(loss * accelerator.gradient_accumulation_steps)
            total += loss.detach()
        if self.optimization.max_grad_norm:
            accelerator.clip_grad_norm_(model.parameters(), self.optimization.max_grad_norm)
        optimizer.step()
        optimizer.zero_grad()
        return total

    def _finite_mean(self, losses: list[Tensor], step: int) -> float:
        loss = self.accelerator.reduce(torch.stack(losses).mean(), "mean").item()
        if not math.isfinite(loss):
            raise ValueError(f"the loss is {loss} at step {step}. Nothing more was saved: try a lower --learning_rate")
        return loss

    def _validate(self, task: Task, progress: Progress) -> None:
        scores = self._evaluate(task, "validation")
        self._record(progress, scores)
        self._say(f"Step {progress.step}: {_in_words(scores)}")
        score, sign = scores[f"eval_{task.main_metric}"], 1 if task.greater_is_better else -1
        if progress.best_score is None or sign * score >= sign * progress.best_score:
            progress.best_step, progress.best_score = progress.step, score

    @torch.no_grad()
    def _evaluate(self, task: Task, split: str) -> dict[str, float]:
        size = self.options.per_device_eval_batch_size or self.optimization.per_device_train_batch_size
        indices = evaluation_batches(len(task.splits[split]), size, *self._share)
        scored = []
        quiet = None if self.accelerator.is_main_process else True
        for batch in tqdm(self._load(task, split, indices), split, len(indices), leave=False, disable=quiet):
            with self.accelerator.autocast():
                output = task.model.eval()(**batch)
            labels = batch["labels"].reshape(len(output.logits), -1)
            scored.append((output.logits.tolist(), labels.double().tolist(), output.loss.item() * len(labels)))
        scored = gather_object(scored)
        for logits, labels, _ in scored:
            task.metric.add_batch(predictions=logits, references=labels)
        scores = {"loss": sum(loss for *_, loss in scored) / len(task.splits[split]), **task.metric.compute()}
        return {f"{'eval' if split == 'validation' else split}_{name}": value for name, value in scores.items()}

    def _load(self, task: Task, split: str, indices: Iterable[list[int]]) -> Iterator[Batch]:
        loader = DataLoader(
            task.splits[split],
            batch_sampler=indices,
            collate_fn=task.collate,
            num_workers=self.options.dataloader_num_workers,
            generator=torch.Generator(),  # the loader would otherwise draw from dropout's, once more on each resume
        )
        return (send_to_device(dict(batch), self.accelerator.device) for batch in loader)

    def _identity(self, task: Task) -> dict[str, Any]:
        config = task.model.config.to_dict()
        for incidental in ("transformers_version", "_name_or_path", "architectures", "auto_map", "dtype"):
            config.pop(incidental, None)
        return {**config, **self.optimization.must_match(), **task.facts, "processes": self.accelerator.num_processes}

    @property
    def _share(self) -> tuple[int, int]:
        return self.accelerator.process_index, self.accelerator.num_processes

    def _record(self, progress: Progress, values: dict[str, float]) -> None:
        progress.history.append({"step": progress.step, **values})
        self.accelerator.log(values, progress.step)

    def _say(self, message: str) -> None:
        if self.accelerator.is_main_process:
            tqdm.write(message, sys.stdout)


def _in_words(scores: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
