"""Fits the Butterfly MLPs of a converted model to the dense ones that they replace."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

REPAIR_STEPS = 200
_TOKENS_A_STEP = 512
_LEARNING_RATE = 5e-3


def check_repair(config: Any, input_ids: Tensor, steps: int) -> None:
    """Checks the tokens and the number of steps of a repair, before any slow work starts."""
    if input_ids.ndim != 2 or not input_ids.numel() or input_ids.shape[1] > config.n_positions:
        shape = tuple(input_ids.shape)
        raise ValueError(f"`repair_ids` must have shape (rows, length <= {config.n_positions}), got {shape}")
    if input_ids.is_floating_point() or input_ids.min() < 0 or input_ids.max() >= config.vocab_size:
        raise ValueError(f"`repair_ids` must be tokens of the model's vocabulary, which has {config.vocab_size}")
    if steps < 1:
        raise ValueError(f"`repair_steps` must be at least 1, got {steps}")


def repair(model: Any, dense: Any, input_ids: Tensor, steps: int) -> None:
    """Fits each Butterfly MLP of `model` to the outputs of the matching MLP of `dense`.

    It takes one forward pass. Each MLP is fitted just before it runs, so its inputs come from repaired layers.
    """
    originals = {new.mlp: old.mlp for new, old in zip(model.base_model.h, dense.base_model.h, strict=True)}
    generator = torch.Generator().manual_seed(0)

    def fit_first(mlp: nn.Module, arguments: tuple[Tensor]) -> None:
        inputs, original = arguments[0].flatten(0, 1), copy.deepcopy(originals[mlp]).float().eval()
        targets = torch.cat([original(part) for part in inputs.split(_TOKENS_A_STEP)])
        _fit(mlp, inputs, targets, steps, generator)
        bar.update()

    hooks = [mlp.register_forward_pre_hook(fit_first) for mlp in originals]
    try:
        with torch.no_grad(), tqdm(desc="Repairing", total=len(originals), disable=None) as bar:
            model.eval().base_model(input_ids.to(model.device, torch.long), use_cache=False)
    finally:
        for hook in hooks:
            hook.remove()


@torch.enable_grad()
def _fit(mlp: nn.Module, inputs: Tensor, targets: Tensor, steps: int, generator: torch.Generator) -> None:
    # GPT-2's outputs at a text's first token are far larger than the others, and would drown them in a plain mean.
    sizes = targets.norm(dim=1)
    weights = 1 / (sizes.clamp(min=sizes.median()) * sizes.median()).clamp(min=1e-12)
    optimizer = torch.optim.Adam(mlp.parameters(), _LEARNING_RATE, betas=(0.9, 0.95), fused=True)
    warmup = max(1, steps // 10)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / warmup, 1 - step / steps))
    for _ in range(steps):
        rows = torch.randint(len(inputs), (_TOKENS_A_STEP,), generator=generator, device="cpu")
        errors = mlp.forward(inputs[rows]) - targets[rows]  # a call would run the hook again
        (weights[rows] * errors.square().sum(1)).mean().backward()
        nn.utils.clip_grad_norm_(mlp.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
