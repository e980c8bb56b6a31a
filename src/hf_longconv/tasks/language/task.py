"""The loss and the scores of a causal language model."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from hf_longconv.models.inputs_longconv import autocast_dtype, on_host, send
from hf_longconv.tasks.language.position_plot import plot_by_position
from hf_longconv.tasks.language.teacher import Teacher
from hf_longconv.training.task import Batch, Task
from hf_longconv.versions import HAS_LINEAR_CROSS_ENTROPY

_UNSCORED = -100
_LOGITS_A_CHUNK = 2**25
_PLAIN_HEADS = ("longconv", "butterfly_gpt2", "gpt2")  # other models may scale or cap their logits


def collate(rows: list[tuple[numpy.ndarray, int]]) -> Batch:
    """Makes a batch of rows, each of which is its tokens and how many of them are only context.

    A short row is padded at its end, which a causal model does not see from the tokens that are scored.
    """
    inputs = numpy.zeros((len(rows), max(len(tokens) for tokens, _ in rows) - 1), numpy.int64)
    targets = numpy.full_like(inputs, _UNSCORED)
    for row, (tokens, already_scored) in enumerate(rows):
        inputs[row, : len(tokens) - 1] = tokens[:-1]
        targets[row, already_scored : len(tokens) - 1] = tokens[already_scored + 1 :]
    return {"input_ids": torch.from_numpy(inputs), "targets": torch.from_numpy(targets)}


@dataclasses.dataclass(kw_only=True)
class LanguageTask(Task):
    """Trains a causal language model, and scores it beside guessing each token by its frequency."""

    unigram_losses: dict[str, float]  # by split
    teacher: Teacher | None = None
    _by_position: dict[str, list[dict[str, float]]] = dataclasses.field(default_factory=dict, init=False)  # by split

    headlines = ("perplexity", "word_perplexity", "bits_per_byte")
    pushes_outputs = True

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("loss_by_position.png",) if self.splits.keys() - {"train"} else ()

    def scored(self, split: str) -> tuple[int, str]:
        return self.splits[split].tokens.count, "tokens"

    def loss(self, model: Any, batch: Batch) -> Tensor:
        return self.teacher.loss(model, **batch) if self.teacher else token_losses(model, batch).mean()

    def measure(self, model: Any, batch: Batch) -> list[list[float]]:
        """Returns the summed losses and the counts of the tokens with 1, 2, up to 4, up to 8, ... tokens of context."""
        losses, positions = token_losses(model, batch), (on_host(batch["targets"]) != _UNSCORED).nonzero()[:, 1]
        octaves, count = numpy.frexp(positions.cpu().numpy())[1], (self.tokens_a_row or 1).bit_length() + 1
        return [numpy.bincount(octaves, weights, count).tolist() for weights in (losses.cpu().numpy(), None)]

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        sums, counts = (
            [math.fsum(column) for column in zip(*rows, strict=True)] for rows in zip(*measures, strict=True)
        )
        nats, tokens, window = math.fsum(sums), int(sum(counts)), self.tokens_a_row or 1
        self._by_position[split] = [
            {"context": min(2**octave, window), "tokens": int(count), "loss": sums[octave] / count}
            for octave, count in enumerate(counts)
            if count
        ]
        text = self.splits[split].tokens
        return {
            "loss": nats / tokens,
            "perplexity": _exp(nats / tokens),
            "word_perplexity": _exp(nats / text.words),
            "wikitext_perplexity": _exp(nats / (text.words + text.line_ends)),
            "bits_per_byte": nats / math.log(2) / text.bytes,
            "tokens": tokens,
            "unigram_loss": self.unigram_losses[split],
            "unigram_perplexity": _exp(self.unigram_losses[split]),
        }

    def details(self, split: str) -> dict[str, Any]:
        text = self.splits[split].tokens
        counts = {"words": text.words, "wikitext_words": text.words + text.line_ends}
        return counts | {"loss_by_position": self._by_position.get(split, [])}

    def write_outputs(self, folder: Path) -> None:
        if self._by_position:
            plot_by_position(self._by_position, folder / self.outputs[0])


def token_losses(model: Any, batch: Batch) -> Tensor:
    """Returns the cross-entropy of each scored token. In float32 training it may return only their mean, for speed."""
    bare, known = getattr(model, "module", model), on_host(batch["targets"]).flatten()
    places = send((known != _UNSCORED).nonzero()[:, 0], batch["targets"].device)

    def scored(rows: Tensor) -> Tensor:
        """Returns the entries of the scored tokens. In training that is all of them, which needs no copy."""
        return rows.flatten(0, 1) if len(places) == len(known) else rows.flatten(0, 1)[places]

    targets = scored(batch["targets"])
    if bare.config.model_type not in _PLAIN_HEADS:
        logits = model(input_ids=batch["input_ids"], use_cache=False).logits
        return functional.cross_entropy(scored(logits).float(), targets, reduction="none")
    # The loss replaces the head's `forward`, so that it runs inside the model's call, where DDP and FSDP have hooks.
    head = bare.get_output_embeddings()
    head.forward = lambda hidden: _chunked_losses(scored(hidden), head.weight, targets)
    try:
        return model(input_ids=batch["input_ids"], use_cache=False).logits
    finally:
        del head.forward


def _chunked_losses(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """The cross-entropy of `hidden @ weight.T`, whose logits exist only a chunk at a time."""
    device, dtype = hidden.device.type, autocast_dtype(weight)
    rows = max(1, _LOGITS_A_CHUNK // len(weight))

    def of_chunk(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
        """Returns one chunk's losses, with the product in `dtype` and the softmax in float32."""
        with torch.autocast(device, enabled=False):
            logits = functional.linear(hidden.to(dtype), weight.to(dtype))
            return functional.cross_entropy(logits.float(), targets, reduction="none")

    if dtype != torch.float32 or not HAS_LINEAR_CROSS_ENTROPY:
        # `linear_cross_entropy` sums the head's gradient in the half type, whatever its `acc_policy`. Here each chunk
        # casts the weight anew, so the chunks' gradients are summed in float32.
        chunks = zip(hidden.split(rows), targets.split(rows), strict=True)
        return torch.cat([checkpoint(of_chunk, part, weight, ids, use_reentrant=False) for part, ids in chunks])
    options = torch.nn.LinearCrossEntropyOptions(batch_chunk_size=rows, chunking_method=None)
    reduction = "mean" if hidden.requires_grad else "none"  # a mean saves a pass
    return functional.linear_cross_entropy(hidden, weight, targets, reduction=reduction, options=options)


def _exp(value: float) -> float:
    """`exp` that gives infinity on overflow: a text with few spaces has a word perplexity beyond any float."""
    try:
        return math.exp(value)
    except OverflowError:
        return math.inf
