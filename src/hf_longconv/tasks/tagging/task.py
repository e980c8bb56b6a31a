"""A tagger's random training windows, its loss, and its scores beside a trivial baseline's."""

import abc
import dataclasses
from pathlib import Path
from typing import Any

import numpy
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional

from hf_longconv.data.signals.recordings import Recording
from hf_longconv.inference.batches import Row, batch_of
from hf_longconv.models.inputs_longconv import on_host, send
from hf_longconv.tasks.tagging.dna import BACKGROUND, class_and_strand
from hf_longconv.tasks.tagging.picture import plot_stretch
from hf_longconv.tasks.tagging.windows import Encoder, Window, blanked, is_known, near_a_change, outputs_of
from hf_longconv.training.batches import on_device
from hf_longconv.training.task import Batch, Task

_WEIGHT_NEAR_A_CHANGE = 4  # those few positions teach where a stretch starts and ends, as splice sites do
_PICTURE = "tags.png"


def collate(rows: list[tuple[int, ...]]) -> Batch:
    """Makes a batch that only names its windows. The task cuts them out, as it moves the training ones at random."""
    return {"windows": torch.tensor(rows)}


@dataclasses.dataclass(kw_only=True)
class TaggingTask(Task):
    """A row of a split is the index of a record, and then a `Window` of it or, in training, where one starts."""

    records: list[Recording]  # of all splits
    encoder: Encoder
    labels: list[str]
    baseline: ndarray  # the best guess that ignores the input: a number, or a probability, for each label

    def __post_init__(self) -> None:
        self.augment = self._training_batch

    @property
    def outputs(self) -> tuple[str, ...]:
        return (_PICTURE,) if self.splits.keys() - {"train"} else ()

    def scored(self, split: str) -> tuple[int, str]:
        indices = {index for index, *_ in self.splits[split]}
        return sum(int(is_known(self.records[index].tags).sum()) for index in indices), "positions"

    def _training_batch(self, batch: Batch) -> Batch:
        rng = numpy.random.default_rng(int(torch.randint(2**62, ())))  # a checkpoint has the state of torch's
        rows, size, margin = [], self.options.window_length, self.options.window_margin
        for index, usual_start in batch["windows"].tolist():
            _, inputs, tags = self.records[index]
            start = max(0, min(usual_start + int(rng.integers(size)) - size // 2, len(inputs) - size))
            stop = min(start + size, len(inputs))
            cut_ends = [slice(margin)] * (start > 0)
            cut_ends += [slice(size - margin, None)] * (stop < len(inputs) and self.model.config.bidirectional)
            inputs, tags = self.encoder.varied(inputs[start:stop], blanked(tags[start:stop], *cut_ends), rng)
            rows.append(self.encoder.row(inputs) | self.targets(tags))
        return batch_of(rows)

    def loss(self, model: Any, batch: Batch) -> Tensor:
        inputs = dict(batch)
        labels, weights = inputs.pop("labels"), inputs.pop("weights")
        return self.row_losses(model(**inputs).logits.float(), labels, weights).mean()

    def _results(self, model: Any, rows: list[list[int]]) -> list[tuple[Window, Recording, ndarray]]:
        """Tags some rows of a held-out split."""
        pairs = [(Window(*window), self.records[index]) for index, *window in rows]
        views = [self.encoder.views(record.inputs[window.first : window.last]) for window, record in pairs]
        batch = dict(on_device(batch_of([row for group in views for row in group]), next(model.parameters()).device))
        outputs = numpy.split(outputs_of(model(**batch).logits, self.model.config), len(pairs))
        return [(x, record, x.tagged(self.encoder, list(own))) for (x, record), own in zip(pairs, outputs, strict=True)]

    def measure(self, model: Any, batch: Batch) -> Any:
        return sum(self.counts(*result) for result in self._results(model, on_host(batch["windows"]).tolist()))

    @torch.no_grad()
    def write_outputs(self, folder: Path) -> None:
        for name in self.outputs:
            split = "test" if "test" in self.splits else "validation"
            ((window, record, outputs),) = self._results(self.model.eval(), self.splits[split][:1])
            plot_stretch(record, window, outputs, self.labels, split, folder / name)

    @abc.abstractmethod
    def targets(self, tags: ndarray) -> Row:
        """Returns a training row's `labels`, and their `weights` in its loss."""

    @abc.abstractmethod
    def row_losses(self, logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
        """Returns the loss of each row of a training batch."""

    @abc.abstractmethod
    def counts(self, window: Window, record: Recording, outputs: ndarray) -> ndarray:
        """Returns the sums over a held-out window that `score` needs."""


@dataclasses.dataclass(kw_only=True)
class ClassTagging(TaggingTask):
    """Gives each position a class. The two strands of DNA count as one class, but the wrong strand as an error."""

    is_dna: bool
    _by_class: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict, init=False)  # each split's latest

    def targets(self, tags: ndarray) -> Row:
        weights = numpy.where(near_a_change(tags), _WEIGHT_NEAR_A_CHANGE, 1) * is_known(tags)
        weights = weights / max(1, is_known(tags).sum())
        return {"labels": torch.from_numpy(tags.clip(0)).long(), "weights": torch.from_numpy(weights).float()}

    def row_losses(self, logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
        losses = functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
        return (losses.view_as(weights) * weights).sum(1)

    def counts(self, window: Window, record: Recording, outputs: ndarray) -> ndarray:
        """Returns, for each label, how often it is true, predicted and both, and the sum of its losses."""
        known = is_known(tags := record.tags[window.start : window.stop])
        true, predicted = tags[known], outputs[known].argmax(1)
        losses = -numpy.log(outputs[known, true].clip(1e-30))
        sums = (true, None), (predicted, None), (true, true == predicted), (true, losses)
        return numpy.stack([numpy.bincount(labels, weights, len(self.labels)) for labels, weights in sums])

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        true, predicted, right, losses = sum(measures)  # type: ignore[misc]
        is_guess = numpy.arange(len(true)) == self.baseline.argmax()
        ours, trivial = self._ratios(true, predicted, right), self._ratios(true, is_guess * true.sum(), is_guess * true)
        self._by_class[split] = {
            name: x | {"majority_f1": trivial[name]["f1"]} for name, x in ours.items() if x["support"]
        }
        tagged = [x for name, x in self._by_class[split].items() if not (self.is_dna and name == BACKGROUND)]
        scores = {"loss": losses.sum() / true.sum(), "accuracy": right.sum() / true.sum()}
        scores["macro_f1"] = numpy.mean([x["f1"] for x in tagged] or [0])
        scores |= {f"f1_{name}": x["f1"] for name, x in self._by_class[split].items()}
        scores["majority_accuracy"] = true[is_guess].sum() / true.sum()
        scores["majority_macro_f1"] = numpy.mean([x["majority_f1"] for x in tagged] or [0])
        return {name: float(value) for name, value in scores.items()}

    def _ratios(self, *counts: ndarray) -> dict[str, dict[str, float]]:
        names = [class_and_strand(label)[0] if self.is_dna else label for label in self.labels]
        ratios = {}
        for name in dict.fromkeys(names):
            true, predicted, right = (int(count[[other == name for other in names]].sum()) for count in counts)
            ratios[name] = {"precision": right / max(1, predicted), "recall": right / max(1, true)}
            ratios[name] |= {"f1": 2 * right / max(1, true + predicted), "support": true}
        return ratios

    def details(self, split: str) -> dict[str, Any]:
        return {"classes": self._by_class[split]}


@dataclasses.dataclass(kw_only=True)
class NumberTagging(TaggingTask):
    """Gives each position numbers."""

    def targets(self, tags: ndarray) -> Row:
        known = ~numpy.isnan(tags)
        weights = torch.from_numpy(known / max(1, known.sum())).float()
        return {"labels": torch.from_numpy(numpy.where(known, tags, self.baseline)).float(), "weights": weights}

    def row_losses(self, logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
        """Returns the RMS errors. A square's gradient would fade as the fit gets close, faster than Adam adapts."""
        errors = (logits - labels) / send(torch.tensor(self.model.config.target_scale), logits.device)
        return ((errors.square() * weights).sum((1, 2)) + 1e-12).sqrt()

    def counts(self, window: Window, record: Recording, outputs: ndarray) -> ndarray:
        """Returns the count and the squared error of each number: ours, the baseline's, and ours after the start."""
        tags = record.tags[window.start : window.stop]
        late = max(0, self.model.config.kernel_length - window.start)
        errors = outputs - tags, self.baseline - tags, (outputs - tags)[late:]
        known = ~numpy.isnan(tags), ~numpy.isnan(tags), ~numpy.isnan(tags[late:])
        return numpy.array([[k.sum(0), numpy.where(k, x**2, 0).sum(0)] for k, x in zip(known, errors, strict=True)])

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        counts, squares = numpy.sum(measures, 0).swapaxes(0, 1)
        ours, trivial, late = numpy.sqrt(squares / counts.clip(1))
        scale = numpy.array(self.model.config.target_scale)
        scores = {"loss": numpy.sqrt(numpy.mean((ours / scale) ** 2))}
        if len(self.labels) > 1:  # they may differ in their units
            scores["mean_loss"] = numpy.sqrt(numpy.mean((trivial / scale) ** 2))
        for index, label in enumerate(self.labels):
            suffix = f"_{label}" * (len(self.labels) > 1)
            scores |= {f"rmse{suffix}": ours[index], f"mean_rmse{suffix}": trivial[index]}
            scores |= {f"rmse{suffix}_after_start": late[index]} if counts[2, index] else {}
        return {name: float(value) for name, value in scores.items()}
