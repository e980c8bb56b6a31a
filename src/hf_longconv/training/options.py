"""The settings of the training loop."""

import dataclasses
import math
from typing import Any, ClassVar, Literal

from hf_longconv.common.options import described, listed, require, require_positive

_BATCH = ("per_device_train_batch_size", "global_batch_size", "gradient_accumulation_steps")
OPTIONAL_RATES = ("embedding_learning_rate", "butterfly_learning_rate")  # a run records these only if they are set
_RATES = ("learning_rate", "kernel_learning_rate", *OPTIONAL_RATES)
_MOST_ROWS = 2**20


@dataclasses.dataclass
class Optimization:
    """The flags that decide the weights. A resumed run may change only its length and the rows in a pass."""

    title: ClassVar[str] = "optimisation"
    seed: int = described(0, "seeds the weights, the order of the data and dropout")
    per_device_train_batch_size: int = described(16, "rows in one forward pass")
    global_batch_size: int | None = described(None, "rows in one step, on any number of processes")
    gradient_accumulation_steps: int | None = described(None, "forward passes in one step, on each process")
    num_train_epochs: float = described(3.0, "passes over the data")
    max_steps: int | None = described(None, "replaces the epochs; 0 only evaluates")
    learning_rate: float = described(1e-3, "AdamW's learning rate, at its peak")
    kernel_learning_rate: float = described(1e-3, "the peak learning rate of the convolution kernels")
    weight_decay: float = described(0.05, "AdamW's weight decay, for matrices and embeddings")
    warmup_ratio: float = described(0.1, "the share of the steps over which the rates rise")
    lr_scheduler_type: Literal["cosine", "linear", "constant"] = described("cosine", "what follows the warm-up")
    min_lr_ratio: float = described(0.0, "the share of their peaks to which the rates fall")
    max_grad_norm: float = described(0.0, "gradients are clipped to this; 0 is off")
    mixed_precision: Literal["no", "bf16", "fp16"] | None = described(
        None, "by default, as `accelerate launch` says, or else bf16 on a GPU that has it"
    )
    embedding_learning_rate: float | None = described(None, "a separate peak for token embeddings, with no decay")
    stop_at_score: float | None = described(
        None, "end early once the score that picks the best checkpoint is this good"
    )
    butterfly_learning_rate: float | None = described(None, "a separate peak for Butterfly matrices, with no decay")

    def __post_init__(self) -> None:
        for name in (*_BATCH, "num_train_epochs"):
            require(self, name, getattr(self, name) is None or 0 < getattr(self, name) < math.inf, "above 0")
        for name in _BATCH:
            require(self, name, (getattr(self, name) or 0) <= _MOST_ROWS, f"at most {_MOST_ROWS:,}")
        is_alone = self.global_batch_size is None or self.gradient_accumulation_steps is None
        require(self, "gradient_accumulation_steps", is_alone, "left out with --global_batch_size")
        for name in ("seed", "max_steps", *_RATES, "weight_decay", "max_grad_norm"):
            require(self, name, 0 <= (getattr(self, name) or 0) < math.inf, "at least 0")
        require(self, "stop_at_score", math.isfinite(self.stop_at_score or 0), "finite")
        for name in ("warmup_ratio", "min_lr_ratio"):
            require(self, name, 0 <= getattr(self, name) <= 1, "from 0 to 1")

    def rows_a_step(self, processes: int) -> int:
        """The number of rows in one step of the optimiser, over all processes."""
        passes = self.gradient_accumulation_steps or 1
        return self.global_batch_size or self.per_device_train_batch_size * passes * processes

    def must_match(self, processes: int) -> dict[str, Any]:
        """The settings that a resumed run must share with the stopped one."""
        free = ("max_steps", "num_train_epochs", "stop_at_score", *_BATCH)
        unset = [name for name in OPTIONAL_RATES if getattr(self, name) is None]
        fixed = {name: value for name, value in vars(self).items() if name not in (*free, *unset)}
        return {"global_batch_size": self.rows_a_step(processes), **fixed}

    def rate_factor(self, step: int, steps: int) -> float:
        """The share of the peak learning rates to use once `step` of the run's `steps` are done."""
        warmup = round(self.warmup_ratio * steps)
        if step < warmup:
            return (step + 1) / warmup
        done = (step - warmup) / (steps - warmup)
        shapes = {"cosine": (1 + math.cos(math.pi * done)) / 2, "linear": 1 - done, "constant": 1}
        return self.min_lr_ratio + (1 - self.min_lr_ratio) * shapes[self.lr_scheduler_type]


@dataclasses.dataclass
class Housekeeping:
    """The flags for where a run happens, and what it reports and keeps. They may change when it resumes."""

    title: ClassVar[str] = "checkpoints, reports and the Hub"
    output_dir: str = dataclasses.field(metadata={"help": "for the model and results; a run stopped here resumes"})
    per_device_eval_batch_size: int | None = described(None, "by default, as in training")
    logging_steps: int = described(10, "steps between reports of the loss")
    eval_steps: int | None = described(None, "steps between evaluations, each with a checkpoint; by default an epoch")
    save_steps: int | None = described(None, "steps between further checkpoints")
    save_total_limit: int = described(2, "how many of the newest checkpoints stay, beside the best")
    activation_checkpointing: bool = described(False, "recompute each block in the backward pass")
    dataloader_num_workers: int = described(0, "processes that prepare batches")
    use_cpu: bool = described(False, "run on the CPU even if there is a GPU")
    report_to: list[str] = listed("trackers, such as tensorboard")
    push_to_hub: bool = described(False, "upload the final model, with a card")
    hub_model_id: str | None = described(None, "by default, the name of the output folder")
    hub_private_repo: bool | None = described(None, "make a new repository private; by default, as your account says")
    dry_run: bool = described(False, "time a few steps, print what the whole run would take, and write nothing")

    def __post_init__(self) -> None:
        require_positive(
            self, "per_device_eval_batch_size", "logging_steps", "eval_steps", "save_steps", "save_total_limit"
        )
        require(self, "dataloader_num_workers", self.dataloader_num_workers >= 0, "at least 0")
        for name in ("hub_model_id", "hub_private_repo"):
            require(self, name, self.push_to_hub or getattr(self, name) is None, "left out without --push_to_hub")
