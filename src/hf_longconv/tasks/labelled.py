"""A task whose rows have labels: its loss, and its scores beside a trivial baseline's."""

import dataclasses
from collections.abc import Callable
from typing import Any

from evaluate import Metric
from torch import Tensor

from hf_longconv.training.task import Batch, Task


@dataclasses.dataclass(kw_only=True)
class LabelledTask(Task):
    """A task that predicts labels. A batch is the model's arguments, `labels` included."""

    metric: Metric  # of logits and labels
    baseline: tuple[str, list[float]]  # its name, and the logits that it gives every row
    augment: Callable[[Any], Batch] = dict  # changes a training batch
    infer: Callable[[Any, Batch], Any] = lambda model, batch: model(**batch)  # runs a held-out batch

    def loss(self, model: Any, batch: Batch) -> Tensor:
        return super().loss(model, self.augment(batch))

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
        return scores | {f"{baseline}_{name}": value for name, value in trivial.items()}
