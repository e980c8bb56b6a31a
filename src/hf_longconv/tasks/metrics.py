"""Metrics for `evaluate`. They are classes, because loading one by name needs the Hub."""

import math
import uuid
from statistics import fmean
from typing import Any, NamedTuple

import datasets
import evaluate
import numpy
from sklearn import metrics

_VECTOR = datasets.Sequence(datasets.Value("float64"))
FIXED_FOR_BASELINES = ("mcc", "auroc")  # any guess that ignores the input scores 0 and 0.5


class Outcomes(NamedTuple):
    """What a classifier made of a split, as `(rows, classes)` arrays."""

    predicted: numpy.ndarray
    true: numpy.ndarray
    confidence: numpy.ndarray  # rises with a class's probability

    def by_class(self) -> list[dict[str, float]]:
        """Each class's precision, recall, F1, AUROC against the rest, and support. An undefined score is left out."""
        table = metrics.precision_recall_fscore_support(self.true, self.predicted, zero_division=numpy.nan)
        classes = []
        for true, confidence, *ratios, support in zip(self.true.T, self.confidence.T, *table, strict=True):
            named = zip(("precision", "recall", "f1"), ratios, strict=True)
            scores = {name: float(ratio) for name, ratio in named if not math.isnan(ratio)}
            if 0 < support < len(true) and numpy.isfinite(confidence).all():
                scores["auroc"] = float(metrics.roc_auc_score(true, confidence))
            classes.append(scores | {"support": int(support)})
        return classes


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


class Classes(_LogitsMetric):
    """Accuracy, macro F1, MCC and AUROC. AUROC is left out if no class has both members and other rows."""

    def outcomes(self, logits: numpy.ndarray, labels: numpy.ndarray) -> Outcomes:
        """Compares the rows' logits with their labels."""
        raise NotImplementedError

    def _mcc(self, outcomes: Outcomes) -> float:
        raise NotImplementedError

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        outcomes = self.outcomes(logits, labels)
        by_class = outcomes.by_class()
        f1, auroc = ([scores[name] for scores in by_class if name in scores] for name in ("f1", "auroc"))
        accuracy = (outcomes.predicted == outcomes.true).all(1).mean()  # of rows that are wholly right
        scores = {"accuracy": accuracy, "macro_f1": numpy.mean(f1 or 0), "mcc": self._mcc(outcomes)}
        return scores | ({"auroc": numpy.mean(auroc)} if auroc else {})


class SingleLabel(Classes):
    """The scores of rows that have one class each. MCC is Gorodkin's, for any number of classes."""

    def outcomes(self, logits: numpy.ndarray, labels: numpy.ndarray) -> Outcomes:
        classes = numpy.arange(logits.shape[1])
        predicted = logits.argmax(1, keepdims=True) == classes
        return Outcomes(predicted, labels == classes, _log_odds(logits, predicted))

    def _mcc(self, outcomes: Outcomes) -> float:
        return _correlation(outcomes.predicted.argmax(1), outcomes.true.argmax(1))


class MultiLabel(Classes):
    """The scores of rows that have any number of classes. MCC is the mean of those that occur or are predicted."""

    def outcomes(self, logits: numpy.ndarray, labels: numpy.ndarray) -> Outcomes:
        return Outcomes(logits > 0, labels > 0.5, logits)

    def _mcc(self, outcomes: Outcomes) -> float:
        pairs = zip(outcomes.predicted.T, outcomes.true.T, strict=True)
        return fmean([_correlation(predicted, true) for predicted, true in pairs if (predicted | true).any()] or [0])


class Regression(_LogitsMetric):
    """The mean squared and the mean absolute error."""

    def _score(self, logits: numpy.ndarray, labels: numpy.ndarray) -> dict[str, Any]:
        return {"mse": numpy.square(logits - labels).mean(), "mae": numpy.abs(logits - labels).mean()}


def _correlation(predicted: numpy.ndarray, true: numpy.ndarray) -> float:
    """Matthews' correlation. As is usual, it is 0 if either side is the same in every row."""
    return metrics.matthews_corrcoef(true, predicted) if len(set(true)) > 1 else 0


def _log_odds(logits: numpy.ndarray, is_top: numpy.ndarray) -> numpy.ndarray:
    """Each class's log-odds against the rest. They keep the order of rows whose probabilities all round to 1."""
    rest = numpy.where(is_top, -numpy.inf, logits)
    total = numpy.logaddexp.reduce(logits, 1, keepdims=True)
    others = total + numpy.log1p(-numpy.exp(rest - total))
    return logits - numpy.where(is_top, numpy.logaddexp.reduce(rest, 1, keepdims=True), others)
