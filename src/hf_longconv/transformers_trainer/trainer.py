"""Transformers' `Trainer`, with the paper's treatment of kernels, and our model card."""

import copy
import inspect
import warnings
from typing import Any

from torch.optim import Optimizer
from transformers import Trainer

from hf_longconv.hub.model import HubModel
from hf_longconv.hub.tokenizers import saving_portably
from hf_longconv.models.saving_longconv import SavesCode
from hf_longconv.transformers_internals import trainer_internals
from hf_longconv.transformers_trainer.card import make_way_for_users_card, write_card
from hf_longconv.transformers_trainer.parameter_groups import KERNEL_LEARNING_RATE, parameter_groups

_, is_optimizer_factory = trainer_internals()

# An optimiser that is given one of these arranges the parameters itself.
_GROUPING_OPTIONS = {"params", "model", "optimizer_dict"}


class LongConvTrainer(Trainer):
    """A `Trainer` that gives kernels no weight decay and their own learning rate, on the same schedule.

    It pushes a model card with the run's settings and metrics, and never replaces a card that the user wrote.

    Args:
        *args: The arguments of Transformers' `Trainer`.
        kernel_learning_rate: The kernels' peak learning rate. By default 1e-3, as in the paper.
        butterfly_learning_rate: A separate peak for Butterfly matrices: see `parameter_groups`.
        **kwargs: The keyword arguments of Transformers' `Trainer`.
    """

    def __init__(
        self,
        *args: Any,
        kernel_learning_rate: float | None = None,
        butterfly_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        rates = {"kernel_learning_rate": kernel_learning_rate, "butterfly_learning_rate": butterfly_learning_rate}
        for name, rate in rates.items():
            if rate is not None and self.optimizer is not None:
                raise ValueError(
                    f"`{name}` cannot reach an optimiser passed in `optimizers`; "
                    "build that one from `hf_longconv.parameter_groups`"
                )
        self.butterfly_learning_rate = butterfly_learning_rate
        self.kernel_learning_rate = KERNEL_LEARNING_RATE if kernel_learning_rate is None else kernel_learning_rate
        self._push_target = self.args.hub_token, self.args.hub_revision
        saving_portably(self.processing_class)
        self._card_fields: dict[str, Any] = {}

    def create_optimizer(self, model: Any = None) -> Optimizer:
        if self.optimizer is not None:
            return super().create_optimizer(model)
        model = self.model if model is None else model
        users_choice = self.optimizer_cls_and_kwargs
        optimizer_class, options = users_choice or self.get_optimizer_cls_and_kwargs(self.args, model)
        if is_optimizer_factory(optimizer_class) or _GROUPING_OPTIONS & options.keys():
            raise ValueError(
                f"{getattr(optimizer_class, '__name__', optimizer_class)} groups the parameters itself, so kernels "
                "cannot get their own learning rate; use the stock `Trainer` with it"
            )
        groups = parameter_groups(model, weight_decay=self.args.weight_decay, **self._own_rates())
        self.optimizer_cls_and_kwargs = optimizer_class, {**options, "params": groups}
        try:
            return super().create_optimizer(model)
        finally:
            self.optimizer_cls_and_kwargs = users_choice  # a later run may bring a new model

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        # `create_model_card` must look at the card that this push would replace, and is told neither of these.
        given = inspect.signature(super().push_to_hub).bind(*args, **kwargs).arguments
        usual = self._push_target
        self._push_target = given.get("token") or usual[0], given.get("revision") or usual[1]
        try:
            return super().push_to_hub(*args, **kwargs)
        finally:
            self._push_target = usual

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        given = inspect.signature(super().create_model_card).bind(*args, **kwargs).arguments
        self._card_fields |= {name: value for name, value in given.items() if value is not None}  # for later pushes
        if not self.is_world_process_zero() or make_way_for_users_card(self, *self._push_target):
            return
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        if isinstance(model, HubModel):  # an adapter keeps the card that PEFT saved with it
            write_card(self, model, self._own_rates(), copy.deepcopy(self._card_fields))

    def _own_rates(self) -> dict[str, float]:
        rates = {name: getattr(self, name) for name in ("kernel_learning_rate", "butterfly_learning_rate")}
        return {name: rate for name, rate in rates.items() if rate is not None}

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """Adds the model's code and card to `output_dir`, as `Trainer` copies in only the files that it knows of."""
        if self.is_world_process_zero() and self.args.hub_strategy != "end":
            config = getattr(self.accelerator.unwrap_model(self.model), "config", None)
            if isinstance(config, SavesCode) and config.is_carried():
                config.save_code(str(self.args.output_dir))
            try:
                self.create_model_card()
            except (OSError, ValueError) as error:  # like a failed upload, this must not end the training
                warnings.warn(f"skipped a push, because the Hub's card could not be read: {error}", stacklevel=1)
                return
        super()._push_from_checkpoint(checkpoint_folder)
