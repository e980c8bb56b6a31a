"""Metrics for `evaluate`. They are classes, because loading one by name needs the Hub."""

import uuid
from typing import Any

import datasets
import evaluate
import numpy

_VECTOR = datasets.Sequence(datasets.Value("float64"))


class _LogitsMetric(evaluate.Metric):
    """A metric whose predictions are a row's logits, and whose references are its labels."""

    def __init__(self) -> None:
        super().__init__(keep_in_memory=True, experiment_id=uuid.uuid4().hex)

    def _info(self) -> evaluate.MetricInfo:
        return evaluate.MetricInfo("", "", features=datasets.Features(predictions=_VECTOR, references=_VECTOR))

    def _compute(self, predictions: Any = None, references: Any = None) -> dict[str, float]:
        scores = self._score(numpy.array(list(predictions)), numpy.array(list(references)))
        return {name: float(value) for name, value in scores.items()}

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        raise NotImplementedError


class SingleLabel(_LogitsMetric):
    """Accuracy and macro F1, where each row has one class."""

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        classes = numpy.arange(logits.shape[1])
        return _set_scores(logits.argmax(1, keepdims=True) == classes, labels == classes)


class MultiLabel(_LogitsMetric):
    """Accuracy and macro F1, where a row has any number of classes."""

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        return _set_scores(logits > 0, labels > 0.5)


class Regression(_LogitsMetric):
    """The mean squared and the mean absolute error."""

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        return {"mse": numpy.square(logits - labels).mean(), "mae": numpy.abs(logits - labels).mean()}


def _set_scores(predicted: numpy.ndarray, true: numpy.ndarray) -> dict[str, Any]:
    """Scores two `(rows, classes)` masks.

    Accuracy counts rows that are wholly right. F1 is averaged over the classes that occur or are predicted.
    """
    totals = predicted.sum(0) + true.sum(0)
    f1 = 2 * (predicted & true).sum(0)[totals > 0] / totals[totals > 0]
    return {"accuracy": (predicted == true).all(1).mean(), "macro_f1": f1.mean() if f1.size else 0}
