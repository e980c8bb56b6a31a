"""Draws a classifier's confusion matrix."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy
from matplotlib import font_manager
from matplotlib.figure import Figure

_MOST_CLASSES, _LONGEST_NAME = 100, 40
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # names are users' text


def plot_single_label(predicted: numpy.ndarray, true: numpy.ndarray, names: list[str], split: str, path: Path) -> None:
    """Draws how often each class was predicted as each other, from two `(rows, classes)` masks."""
    shown = _most_mistaken(predicted, true)
    counts = (true[:, shown].T.astype(float) @ predicted[:, shown]).astype(int)
    shares = counts / true[:, shown].sum(0).clip(1)[:, None]
    labels = [_legible(names[index], index) for index in shown]
    texts = {"title": _title(split, len(shown), len(names)), "xlabel": "Predicted class", "ylabel": "True class"}
    _draw(counts, shares, labels, labels, texts, path)


def plot_multi_label(predicted: numpy.ndarray, true: numpy.ndarray, names: list[str], split: str, path: Path) -> None:
    """Draws the four outcomes of each class, from two `(rows, classes)` masks."""
    shown = _most_mistaken(predicted, true)
    outcomes = {"True positive": true & predicted, "False negative": true & ~predicted}
    outcomes |= {"False positive": ~true & predicted, "True negative": ~true & ~predicted}
    counts = numpy.stack([outcome.sum(0)[shown] for outcome in outcomes.values()], 1)
    shares = counts / counts.reshape(-1, 2, 2).sum(2).repeat(2, 1).clip(1)  # of the positives, or of the negatives
    labels = [_legible(names[index], index) for index in shown]
    _draw(counts, shares, labels, list(outcomes), {"title": _title(split, len(shown), len(names))}, path)


def _most_mistaken(predicted: numpy.ndarray, true: numpy.ndarray) -> numpy.ndarray:
    """The indices of the classes that fit in the picture, in rising order."""
    return numpy.sort(numpy.argsort(-(predicted != true).sum(0), kind="stable")[:_MOST_CLASSES])


def _title(split: str, shown: int, classes: int) -> str:
    return f"Rows of the {split} data" + f"\nThe {shown} of {classes:,} classes with most errors" * (shown < classes)


def _legible(name: str, index: int) -> str:
    """A class's name on one short line, or its index if the font lacks one of its characters."""
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    if len(name) > _LONGEST_NAME:
        name = f"{name[:half]}…{name[1 - half :]}"
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return name if all(font.get_char_index(ord(character)) for character in name) else f"Class {index}"


def _draw(
    counts: numpy.ndarray,
    shares: numpy.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    texts: dict[str, str],
    path: Path,
) -> None:
    """Writes each count but 0 into a cell that is shaded by its share. The picture grows with the cells."""
    points = 10 if len(rows) <= 12 else 8
    digit = points / 72 * 0.7  # inches
    height = max(2.5 / len(rows), 3.3 * digit)
    width = max(2.5 / len(columns), (len(str(counts.max())) + 1.3) * digit)
    figure = Figure((width * len(columns), height * len(rows)))
    axes = figure.add_axes((0, 0, 1, 1))
    # The square root lets a few errors show beside a full diagonal.
    axes.pcolormesh(numpy.sqrt(shares), cmap="Blues", vmin=0, vmax=1, edgecolors="0.9", linewidth=0.4)
    for row, column in numpy.argwhere(counts):
        colour = "white" if shares[row, column] > 0.4 else "black"
        axes.text(column + 0.5, row + 0.5, counts[row, column], ha="center", va="center", color=colour, size=points)
    rotation = 0 if max(map(len, columns)) * digit < width else 90
    axes.set_xticks(numpy.arange(len(columns)) + 0.5, columns, size=points, rotation=rotation, **_PLAIN)
    axes.set_yticks(numpy.arange(len(rows)) + 0.5, rows, size=points, **_PLAIN)
    axes.set(ylim=(len(rows), 0), **texts)
    figure.savefig(path, dpi=110, bbox_inches="tight")
