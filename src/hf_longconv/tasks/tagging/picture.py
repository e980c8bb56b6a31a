"""Draws a stretch of a record with its true tags and the predicted ones."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy import ndarray

from hf_longconv.data.signals.recordings import Recording
from hf_longconv.tasks.tagging.windows import Window, is_known

_BASES, _SAMPLES_WITH_CLASSES, _SAMPLES_WITH_NUMBERS = 12_000, 2000, 400
_MOST_LINES, _MOST_NAMED = 4, 20


@matplotlib.rc_context({"text.parse_math": False})  # a label may have dollar signs
def plot_stretch(
    record: Recording, window: Window, outputs: ndarray, labels: list[str], split: str, path: Path
) -> None:
    """Draws the middle of the labelled part of `window`, with the model's `outputs`, into the picture `path`."""
    tags, is_dna = record.tags[window.start : window.stop], record.inputs.ndim == 1
    size = _BASES if is_dna else _SAMPLES_WITH_CLASSES if tags.ndim == 1 else _SAMPLES_WITH_NUMBERS
    start = max(0, int(numpy.median(numpy.flatnonzero(is_known(tags)))) - size // 2)
    tags, outputs = tags[start : start + size], outputs[start : start + size]
    places = window.start + start + numpy.arange(len(tags))
    panels = (not is_dna) + (1 if tags.ndim == 1 else min(len(labels), _MOST_LINES))
    figure = Figure((10, 1 + 1.7 * panels), layout="constrained")
    axes = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
    axes[0].set_title(f"A stretch of the {split} data")
    axes[-1].set_xlabel("Position")
    if not is_dna:
        axes[0].plot(places, record.inputs[places, :_MOST_LINES], linewidth=0.8)
        axes.pop(0).set_ylabel("Input")
    if tags.ndim == 1:
        _draw_classes(axes[0], places, numpy.stack([tags, outputs.argmax(1)]), labels)
    for panel, true, predicted, label in zip(axes, tags.T, outputs.T, labels, strict=False) if tags.ndim == 2 else ():
        panel.plot(places, true, color="0.7", linewidth=2.5, label="True")
        panel.plot(places, predicted, color="C3", linewidth=0.8, label="Predicted")
        panel.set_ylabel(label[:30])
        panel.legend(loc="upper right", ncols=2)
    figure.savefig(path, dpi=120)


def _draw_classes(axes: Any, places: ndarray, tags: ndarray, labels: list[str]) -> None:
    """Draws two rows of `tags` as coloured bands. A position with no label stays white."""
    palette = matplotlib.colormaps["tab10" if len(labels) <= 10 else "tab20"]
    colours = numpy.where(tags[..., None] < 0, 1.0, palette(tags % palette.N))
    axes.imshow(colours, aspect="auto", interpolation="nearest", extent=(places[0], places[-1] + 1, 1.5, -0.5))
    axes.axhline(0.5, color="white", linewidth=4)
    axes.set_yticks([0, 1], ["True", "Predicted"])
    shown = numpy.unique(tags[tags >= 0])[:_MOST_NAMED]
    patches = [Patch(color=palette(tag % palette.N)) for tag in shown]
    axes.figure.legend(patches, [labels[tag][:30] for tag in shown], loc="outside lower center", ncols=7, frameon=False)
