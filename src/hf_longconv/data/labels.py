"""Turns examples' labels into a model's targets."""

import collections
import dataclasses
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from hf_longconv.data.cells import as_number

SINGLE, MULTIPLE, REGRESSION = "single_label_classification", "multi_label_classification", "regression"
NO_LABELS_FOR_STEPS = "`hf-longconv train tagging` learns those. If they are the row's own, pass --problem_type"

_GAPS = {"NA", "N/A", "#N/A", "nan", "NaN", "NULL", "null", "?", "-"}
_FEW_CLASSES = 8
_WHOLE = re.compile(r"-?\d+")
_FRACTION = re.compile(r"-?\d*[.,]\d+")


@dataclasses.dataclass
class Labels:
    """The kind of problem, as Transformers names it, and the classes' names in the order of their ids."""

    problem_type: str
    names: list[str]
    is_multi_hot: bool = False  # a row has a 0 or a 1 for each class, in place of its classes' names

    def __post_init__(self) -> None:
        self._ids = {_composed(name): index for index, name in enumerate(self.names)}
        self._ids |= {str(name): index for index, name in enumerate(self.names)}  # an exact spelling wins

    def _id(self, name: str) -> int:
        return self._ids[name if name in self._ids else _composed(name)]

    def targets(self, rows: Sequence[list[str]]) -> Tensor:
        """Turns each row's labels into the tensor that the model's loss takes."""
        if self.is_multi_hot:
            return torch.tensor([[float(flag) for flag in row] for row in rows])
        if self.problem_type == MULTIPLE:
            chosen = [set(map(self._id, row)) for row in rows]
            return torch.tensor([[float(index in ids) for index in range(len(self.names))] for ids in chosen])
        if self.problem_type == REGRESSION:
            return torch.tensor([list(map(number_of, row)) for row in rows]).squeeze(1)
        return torch.tensor([self._id(name) for (name,) in rows])

    def baseline(self, rows: Sequence[list[str]]) -> tuple[str, list[float]]:
        """The name and the logits of the best guess that ignores the input."""
        if self.problem_type == REGRESSION:
            return "mean", self.targets(rows).view(len(rows), -1).mean(0).tolist()
        if self.is_multi_hot:
            return "majority", (self.targets(rows).mean(0) - 0.5).tolist()
        counts = collections.Counter(self._id(name) for row in rows for name in row)
        return "majority", [counts[index] / len(rows) - 0.5 for index in range(len(self.names))]


def infer_labels(
    splits: Mapping[str, Sequence[list[str]]], problem_type: str | None, known: list[str] | None
) -> Labels:
    """Works out the kind of problem and the classes from the labels of all splits.

    `known` gives the order of the names, if it holds all that occur.
    """
    splits = _in_one_spelling(splits, known or [])
    rows = [row for split in splits.values() for row in split]
    occurring = {name for row in rows for name in row}
    has_lists = any(len(row) != 1 for row in rows)
    widths = set(map(len, rows))
    width = min(widths)
    if problem_type == REGRESSION:
        if len(widths) > 1 or not width:
            raise ValueError(f"regression needs as many targets in every row, and rows have {width} to {max(widths)}")
        for name in occurring:
            number_of(name)
        return Labels(REGRESSION, ["value"] if width == 1 else [f"value_{n + 1}" for n in range(width)])
    if has_lists and problem_type not in (None, MULTIPLE):
        raise ValueError(f"some examples have several labels, or none, which does not fit {problem_type}")
    if has_lists and occurring <= {"0", "1"} and len(widths) == 1:
        return Labels(MULTIPLE, known if known and len(known) == width else list(map(str, range(width))), True)
    fraction = min(filter(_FRACTION.fullmatch, occurring), default=None)
    if problem_type is None and fraction:
        kind = MULTIPLE if has_lists else SINGLE
        raise ValueError(f"{fraction!r} is a label. Pass --problem_type {REGRESSION}, or {kind} if it names a class")
    if problem_type is None and 2 * sum(len(set(row)) < len(row) for row in rows) > len(rows):
        raise ValueError(f"most rows repeat a label, as if they had one for each step. {NO_LABELS_FOR_STEPS}")
    words = sorted(name for name in occurring if not _WHOLE.fullmatch(name))
    if problem_type is None and not known and 0 < len(words) < len(occurring) - 1:
        raise ValueError(
            f"{words[0]!r} is a label among numbers. Mend its row, or pass --problem_type {SINGLE} if it names a class"
        )
    names = known if known and occurring <= set(known) else _sorted(occurring)
    if names is not known:
        _check_classes(names, splits)
    return Labels(problem_type or (MULTIPLE if has_lists else SINGLE), names)


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _in_one_spelling(splits: Mapping[str, Sequence[list[str]]], known: list[str]) -> Mapping[str, Sequence[list[str]]]:
    """Gives labels that differ only in their Unicode form one spelling.

    `é` may be one character or two, as in a Mac's folder names. A known spelling wins, and then the composed one.
    """
    occurring = {name for split in splits.values() for row in split for name in row}
    chosen = {_composed(name): name for name in (*sorted(occurring, key=lambda name: (-len(name), name)), *known)}
    changes = {name: chosen[_composed(name)] for name in occurring - set(known) if chosen[_composed(name)] != name}
    if not changes:
        return splits
    return {split: [[changes.get(name, name) for name in row] for row in rows] for split, rows in splits.items()}


def _sorted(names: set[str]) -> list[str]:
    return sorted(names, key=int) if all(_WHOLE.fullmatch(name) for name in names) else sorted(names)


def _check_classes(names: list[str], splits: Mapping[str, Sequence[list[str]]]) -> None:
    """Raises or warns where the classes look like a mistake in the data."""
    if len(names) < 2:
        raise ValueError(f"classification needs at least two classes, and the data has only {names}")
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            raise ValueError(f"the labels {other!r} and {name!r} differ only in letter case; spell them alike")
    classes = set(names)
    for name in names:
        parts = re.split(r"\s*[,;|]\s*" + r"|\s+" * (name[0] in "[{"), name.strip("[]{}"))
        if len(parts) > 1 and all(part in classes or name[0] + part + name[-1] in classes for part in parts):
            warnings.warn(f"{name!r} is read as one class. If it is several, write it as {parts}", stacklevel=1)
            break
    # Among names in capitals, NA is a region.
    for name in _GAPS.intersection(names) - ({"NA"} if all(map(str.isupper, names)) else set()):
        warnings.warn(f"{name!r} is read as a class. If it marks a missing label, delete those rows", stacklevel=1)
    # With no training data, each class counts as seen twice, which passes the checks below.
    trained = collections.Counter(name for row in splits.get("train", [names, names]) for name in row)
    if unseen := [name for name in names if name not in trained]:
        if len(names) > max(_FEW_CLASSES, 0.75 * (rows := sum(map(len, splits.values())))):
            raise ValueError(
                f"most labels occur only once: there are {len(names):,} in {rows:,} rows, such as {names[0][:40]!r}. "
                f"If they are ids, choose another --label_column_name; for amounts, pass --problem_type {REGRESSION}"
            )
        raise ValueError(f"the label {unseen[0]!r} occurs only in held-out data, so the model could never learn it")
    if lone := [repr(name) for name in names if trained[name] == 1]:
        listed = ", ".join(lone[:5])
        warnings.warn(f"classes with only one training example, which may be a slip: {listed}", stacklevel=1)


def is_fractional(name: str) -> bool:
    """Whether a label is a number that is not whole."""
    try:
        return not number_of(name).is_integer()
    except ValueError:
        return False


def number_of(name: str) -> float:
    """Reads a label as a finite number. `1,234` could be either of two, and is refused."""
    by_point, by_comma = as_number(name, "."), as_number(name, ",")
    value = by_comma if by_point is None else by_point if by_comma is None or "," not in name else None
    if value is None or not math.isfinite(value):
        raise ValueError(f"the label {name!r} is not a finite number with a decimal point and no thousands separator")
    return value
