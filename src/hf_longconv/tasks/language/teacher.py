"""Distillation: a model learns the predictions of another, its teacher, beside the text's next tokens."""

from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig

from hf_longconv.data.saved_tokenizer import has_tokenizer, load_tokenizer
from hf_longconv.integration.pretrained import saved_fields
from hf_longconv.tasks.language.models import check_positions, saved_model

_LOGITS_A_CHUNK = 2**21


class Teacher:
    """A saved causal language model that reads the same tokens as the student. It is never trained or saved."""

    def __init__(self, source: str, tokenizer: Any, block_size: int, weight: float) -> None:
        saved_fields(source)  # for its errors, which name the cause
        if not has_tokenizer(source):
            raise ValueError(f"the teacher, {source}, has no tokenizer to show what its tokens mean; save one with it")
        if load_tokenizer(source).get_vocab() != tokenizer.get_vocab():
            raise ValueError(
                f"the teacher, {source}, has another vocabulary than the model that it is to teach; "
                f"give a new model --tokenizer_name {source}"
            )
        config = AutoConfig.from_pretrained(source, trust_remote_code=False)
        check_positions(config, block_size, "teacher")
        self._model, self._tokens, self._weight = saved_model(source, config, tokenizer).eval(), len(tokenizer), weight

    def loss(self, student: Any, input_ids: Tensor, targets: Tensor) -> Tensor:
        """Returns the student's mean cross-entropy against a mixture of the teacher's predictions and `targets`."""
        with torch.no_grad():
            wanted = self._model.to(input_ids.device)(input_ids=input_ids, use_cache=False).logits
        logits = student(input_ids=input_ids, use_cache=False).logits
        return _CrossEntropy.apply(
            logits.flatten(0, 1), wanted.flatten(0, 1), targets.flatten(), self._tokens, self._weight
        )


class _CrossEntropy(torch.autograd.Function):
    """Computes that loss and its gradient in chunks, as whole tables of probabilities are slow to make.

    It reads the first `tokens` columns of the logits, since either model's vocabulary may be padded.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, wanted: Tensor, targets: Tensor, tokens: int, weight: float) -> Tensor:
        ctx.gradient, total = torch.zeros_like(logits), logits.new_zeros((), dtype=torch.float32)
        chunks = (
            x[:, :tokens].split(max(1, _LOGITS_A_CHUNK // tokens))
            for x in (logits, wanted, targets[:, None], ctx.gradient)
        )
        for ours, theirs, right, gradient in zip(*chunks, strict=True):
            logs, shares = ours.log_softmax(1, dtype=torch.float32), theirs.softmax(1, dtype=torch.float32).mul_(weight)
            shares.scatter_add_(1, right, shares.new_full(right.shape, 1 - weight))
            total -= (shares * logs).sum()
            gradient.copy_(logs.exp_().sub_(shares))
        return total / len(logits)

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        gradient = vars(ctx).pop("gradient")
        return gradient.mul_(scale / len(gradient)), None, None, None, None
