"""Transformers' `Trainer`, with the paper's treatment of kernels."""

from typing import Any

from torch.optim import Optimizer
from transformers import Trainer
from transformers.trainer_optimizer import is_optimizer_factory

from hf_longconv.training.parameter_groups import KERNEL_LEARNING_RATE, parameter_groups

# An optimiser that is given one of these arranges the parameters itself.
_OWN_GROUPS = {"params", "model", "optimizer_dict"}


class LongConvTrainer(Trainer):
    """A `Trainer` that gives kernels no weight decay and their own learning rate, on the same schedule.

    Args:
        kernel_learning_rate: The kernels' peak learning rate. By default 1e-3, as in the paper.
    """

    def __init__(self, *args: Any, kernel_learning_rate: float | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if kernel_learning_rate is not None and self.optimizer is not None:
            raise ValueError(
                "`kernel_learning_rate` cannot reach an optimiser passed in `optimizers`; "
                "build that one from `hf_longconv.parameter_groups`"
            )
        self.kernel_learning_rate = KERNEL_LEARNING_RATE if kernel_learning_rate is None else kernel_learning_rate

    def create_optimizer(self, model: Any = None) -> Optimizer:
        if self.optimizer is not None:
            return super().create_optimizer(model)
        model = self.model if model is None else model
        users_choice = self.optimizer_cls_and_kwargs
        optimizer_class, options = users_choice or self.get_optimizer_cls_and_kwargs(self.args, model)
        if is_optimizer_factory(optimizer_class) or _OWN_GROUPS & options.keys():
            raise ValueError(
                f"{getattr(optimizer_class, '__name__', optimizer_class)} groups the parameters itself, so kernels "
                "cannot get their own learning rate; use the stock `Trainer` with it"
            )
        groups = parameter_groups(
            model, weight_decay=self.args.weight_decay, kernel_learning_rate=self.kernel_learning_rate
        )
        self.optimizer_cls_and_kwargs = optimizer_class, {**options, "params": groups}
        try:
            return super().create_optimizer(model)
        finally:
            self.optimizer_cls_and_kwargs = users_choice  # a later run may bring a new model
