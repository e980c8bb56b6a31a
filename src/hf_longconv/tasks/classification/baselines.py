"""Trivial baselines that guess a row's class from one easy clue, such as its first token."""

import collections
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy

from hf_longconv.data.examples import sample_rows
from hf_longconv.data.labels import SINGLE, Labels
from hf_longconv.modalities.base import Modality

_ROWS_TO_LEARN_FROM = 10_000


def clue_baselines(modality: Modality, labels: Labels, data: Mapping[str, Any]) -> Callable[[str], dict[str, float]]:
    """Returns a function that gives the accuracy, on a split of `data`, of guessing from the modality's clue.

    The guess is the commonest class of the training rows with the same clue. Nothing is read before the first call.
    """
    has_clue = modality.clue_name and labels.problem_type == SINGLE and "train" in data

    def clues_and_classes(rows: Any) -> list[tuple[Any, int]]:
        clues = (modality.clue(content) for batch in rows.iter(16) for content in batch[modality.reader.column])
        return list(zip(clues, labels.targets(rows["labels"][:]).tolist(), strict=True))

    @functools.cache
    def guesses() -> dict[Any, int]:
        pairs = clues_and_classes(sample_rows(data["train"], _ROWS_TO_LEARN_FROM))
        ((commonest, _),) = collections.Counter(label for _, label in pairs).most_common(1)
        rarest_first = reversed(collections.Counter(pairs).most_common())
        return collections.defaultdict(lambda: commonest, (pair for pair, _ in rarest_first))

    @functools.cache
    def score(split: str) -> dict[str, float]:
        if not has_clue:
            return {}
        right = [guesses()[clue] == label for clue, label in clues_and_classes(data[split])]
        return {f"{modality.clue_name}_accuracy": float(numpy.mean(right))}

    return score
