"""Decides what a run that starts from a saved model keeps of that model's data, and says so."""

from collections.abc import Sequence
from typing import Any

import numpy

_OTHER_UNITS = 5  # deviations between two means, or the ratio of two deviations


def are_in_other_units(mean: Any, deviation: Any, saved_mean: Any, saved_deviation: Any) -> bool:
    """Whether any channel or target is far from the saved scale. Each argument is a number, or a list of them."""
    ratio, distance = numpy.divide(deviation, saved_deviation), abs(numpy.subtract(mean, saved_mean)) / saved_deviation
    return bool((numpy.maximum(numpy.maximum(ratio, 1 / ratio), distance) > _OTHER_UNITS).any())


def describe_kept(source: str, kept: Sequence[str]) -> str:
    """A sentence that lists what is `kept` of the model `source`, or nothing."""
    return f"Of {source}, the run keeps {'; '.join(kept)}." if kept else ""
