"""A task whose rows have labels: its loss, and its scores beside a trivial baseline's."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy
from evaluate import Metric
from torch import Tensor

from hf_longconv.tasks.class_loss import weighted_loss
from hf_longconv.tasks.confusion_plot import plot_multi_label, plot_single_label
from hf_longconv.tasks.metrics import FIXED_FOR_BASELINES, Classes, MultiLabel, Outcomes
from hf_longconv.training.task import Batch, Task


@dataclasses.dataclass(kw_only=True)
class LabelledTask(Task):
    """A task that predicts labels. A batch is the model's arguments, `labels` included."""

    metric: Metric  # of logits and labels
    baseline: tuple[str, list[float]]  # its name, and the logits that it gives every row
    other_baselines: Callable[[str], dict[str, float]] = lambda split: {}  # their scores on a split
    infer: Callable[[Any, Batch], Any] = lambda model, batch: model(**batch)  # runs a held-out batch
    class_weights: Tensor | None = None  # of the training loss
    label_smoothing: float = 0.0  # likewise
    _outcomes: dict[str, Outcomes] = dataclasses.field(default_factory=dict, init=False)  # each split's latest

    pushes_outputs = True

    @property
    def outputs(self) -> tuple[str, ...]:
        is_scored = bool(self.splits.keys() - {"train"})
        return ("confusion_matrix.png",) if is_scored and isinstance(self.metric, Classes) else ()

    def loss(self, model: Any, batch: Batch) -> Tensor:
        inputs = dict(batch)
        if self.class_weights is None and not self.label_smoothing:
            return super().loss(model, inputs)
        labels = inputs.pop("labels")
        return weighted_loss(model(**inputs).logits, labels, self.class_weights, self.label_smoothing)

    def measure(self, model: Any, batch: Batch) -> Any:
        output = self.infer(model, batch)
        labels = batch["labels"].reshape(len(output.logits), -1)
        return output.logits.tolist(), labels.tolist(), output.loss.item() * len(labels)

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        for logits, labels, _ in measures:
            self.metric.add_batch(predictions=logits, references=labels)
        scores = {"loss": sum(loss for *_, loss in measures) / len(self.splits[split]), **self.metric.compute()}
        (baseline, guess), labels = self.baseline, [label for _, batch, _ in measures for label in batch]
        trivial = self.metric.compute(predictions=[guess] * len(labels), references=labels)
        if isinstance(self.metric, Classes):
            all_logits = numpy.concatenate([logits for logits, *_ in measures])
            self._outcomes[split] = self.metric.outcomes(all_logits, numpy.array(labels))
        scores |= {f"{baseline}_{name}": x for name, x in trivial.items() if name not in FIXED_FOR_BASELINES}
        return scores | self.other_baselines(split)

    def details(self, split: str) -> dict[str, Any]:
        if split not in self._outcomes:
            return {}
        return {"classes": dict(zip(self._class_names(), self._outcomes[split].by_class(), strict=True))}

    def write_outputs(self, folder: Path) -> None:
        for name in self.outputs:
            split = "test" if "test" in self._outcomes else "validation"
            plot = plot_multi_label if isinstance(self.metric, MultiLabel) else plot_single_label
            predicted, true, _ = self._outcomes[split]
            plot(predicted, true, self._class_names(), split, folder / name)

    def _class_names(self) -> list[str]:
        return [name for _, name in sorted((self.model.config.id2label or {}).items())]
