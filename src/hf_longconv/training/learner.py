"""A task's model and its optimiser, as Accelerate has replicated or sharded them."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import broadcast
from torch import Tensor

from hf_longconv.models.convolution_longconv import LongConv, regularize
from hf_longconv.training.batches import Weighted, on_device
from hf_longconv.training.options import Optimization
from hf_longconv.training.task import Task
from hf_longconv.transformers_trainer.parameter_groups import parameter_groups
from hf_longconv.versions import enable_activation_checkpointing


class NotFiniteError(ValueError):
    """A loss or a gradient has become infinite or NaN."""


class Learner:
    """Holds the model and its optimiser, and takes training steps.

    Under FSDP it trains a copy, and the task's own model stays whole on the CPU, to be saved and loaded.
    """

    def __init__(self, task: Task, accelerator: Accelerator, settings: Optimization, checkpointing: bool) -> None:
        self._task, self._accelerator, self._max_norm = task, accelerator, settings.max_grad_norm or math.inf
        self._bare: Any = copy.deepcopy(task.model) if accelerator.is_fsdp2 else task.model.to(accelerator.device)
        if checkpointing:
            enable_activation_checkpointing(self._bare)
        rates = {name: getattr(settings, name) for name in ("kernel_learning_rate", "butterfly_learning_rate")}
        groups = parameter_groups(self._bare, weight_decay=settings.weight_decay, **rates)
        self._rate_names = ["kernel_learning_rate" if "lr" in group else "learning_rate" for group in groups]
        if settings.butterfly_learning_rate is not None:
            self._rate_names[-1] = "butterfly_learning_rate"
        if settings.embedding_learning_rate is not None:
            body: Any = self._bare.base_model
            if not isinstance(embeddings := body.get_input_embeddings(), torch.nn.Embedding):
                raise ValueError("--embedding_learning_rate is for a model that reads tokens")
            tables = list(embeddings.parameters())
            for group in groups:
                group["params"] = [weight for weight in group["params"] if id(weight) not in map(id, tables)]
            groups.append({"params": tables, "weight_decay": 0.0, "lr": settings.embedding_learning_rate})
            self._rate_names.append("embedding_learning_rate")
        optimizer = torch.optim.AdamW(groups, settings.learning_rate, fused=True)
        self.model, self._optimizer = accelerator.prepare(self._bare, optimizer)
        self._peak_rates = [group["lr"] for group in self._optimizer.param_groups]
        self._unread: list[Tensor] = []  # each step's loss on this process, and its gradient's norm

    def step(self, batches: Sequence[Weighted], rate_factor: float) -> None:
        """Queues one step of the optimiser on `batches`, and does not wait for the device.

        So nothing is checked here. Call `outcomes` before saving the weights.
        """
        accelerator = self._accelerator
        total = torch.zeros((), device=accelerator.device)
        self.model.train()
        for number, (batch, share) in enumerate(batches, 1):
            inputs = on_device(self._task.augment(batch), accelerator.device)
            with accelerator.no_sync(self.model) if number < len(batches) else contextlib.nullcontext():
                with accelerator.autocast():  # Accelerate adds it to no model that FSDP2 shards
                    loss = self._task.loss(self.model, inputs).float() * share
                # Processes average their gradients, and `backward` divides by an accumulation that a launcher has set.
                accelerator.backward(loss * accelerator.num_processes * accelerator.gradient_accumulation_steps)
            total += loss.detach()
        norm = _whole(accelerator.clip_grad_norm_(self.model.parameters(), self._max_norm))
        self._unread.append(torch.stack([total, norm]))
        for group, peak in zip(self._optimizer.param_groups, self._peak_rates, strict=True):
            group["lr"] = peak * rate_factor
        self._optimizer.step()
        self._optimizer.zero_grad()

    def outcomes(self, last_step: int) -> list[tuple[float, float]]:
        """Waits for the steps since the last call, and returns each one's loss and gradient's norm.

        Raises if either is not finite. All processes call this together.
        """
        (shares, norms), self._unread = torch.stack(self._unread).T.contiguous(), []
        outcomes = list(zip(self._accelerator.reduce(shares, "sum").tolist(), norms.tolist(), strict=True))
        for done, (loss, norm) in enumerate(outcomes, last_step - len(outcomes)):
            if not math.isfinite(loss):
                raise NotFiniteError(f"the loss is {loss} after step {done}")
            if not math.isfinite(norm) and self._accelerator.scaler is None:  # float16's scaler skips the step
                raise NotFiniteError(f"the gradient's norm is {norm} after step {done}")
        return outcomes

    def rates(self) -> dict[str, float]:
        """The present learning rates, by the names of their flags."""
        return {name: group["lr"] for name, group in zip(self._rate_names, self._optimizer.param_groups, strict=True)}

    @torch.no_grad()
    def live_taps(self) -> float | None:
        """The share of the kernels' taps that Squash has not zeroed, or None. All processes call this together."""
        convs = [module for module in self._bare.modules() if isinstance(module, LongConv)]
        kernels = (regularize(conv.taps_of(_whole(x)), conv.config) for conv in convs for x in conv.stored())
        counts = [(int(kernel.count_nonzero()), kernel.numel()) for kernel in kernels]
        return sum(live for live, _ in counts) / sum(taps for _, taps in counts) if counts else None

    @torch.no_grad()
    def gather_weights(self) -> None:
        """Brings the task's model up to date on the main process, and gives all processes that one's buffers."""
        for buffer in self._bare.buffers():  # BatchNorm's statistics are each process's own
            broadcast(buffer)
        if self._bare is not self._task.model:
            targets = self._task.model.state_dict()
            for name, tensor in self._bare.state_dict().items():
                targets[name].copy_(_whole(tensor))

    def optimizer_state(self) -> dict[str, Tensor]:
        """The optimiser's state as whole tensors by name, which any number of processes can load.

        All processes call this together, and only the main one gets the tensors.
        """
        state = {}
        for name, parameter in self._bare.named_parameters():
            for field, tensor in self._optimizer.state.get(parameter, {}).items():
                whole = _whole(tensor)
                if self._accelerator.is_main_process:
                    state[f"{name}/{field}"] = whole.cpu().contiguous()
        return state

    def load_optimizer_state(self, state: dict[str, Tensor]) -> None:
        """Loads what `optimizer_state` gave, and shards it as the parameters are sharded."""
        parameters = dict(self._bare.named_parameters())
        for key, tensor in state.items():
            name, field = key.split("/")
            parameter = parameters[name]
            if field != "step" and hasattr(parameter, "placements"):
                from torch.distributed.tensor import distribute_tensor  # not every build of torch has it

                tensor = distribute_tensor(tensor, parameter.device_mesh, parameter.placements, src_data_rank=None)
            self._optimizer.state[parameter][field] = tensor.to(parameter.device, copy=True)


def _whole(tensor: Any) -> Tensor:
    """Gathers a tensor that FSDP has sharded."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
