"""Signals for a tagger: their labels as classes or numbers, and the scale of their inputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy
import pandas
import torch
from numpy import ndarray

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.cells import as_number, numbers_of
from hf_longconv.data.examples import label_names
from hf_longconv.data.labels import REGRESSION, SINGLE
from hf_longconv.data.signals import arrays
from hf_longconv.data.signals.recordings import Recording, RecordingFile
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.splits import given_files
from hf_longconv.data.tables import left_out_columns
from hf_longconv.inference.batches import Row
from hf_longconv.tasks.tagging.options import Tagging
from hf_longconv.tasks.tagging.windows import NO_CLASS, Encoder, TaggedData

_MOST_NUMBERED_CLASSES, _MOST_CLASSES = 50, 1000
_NO_LABEL = {"", "NA", "N/A", "#N/A", "nan", "NaN", str(NO_CLASS)}


def open_like_training(path: Path, saved: dict[str, Any], flags: Any, needs_labels: bool) -> RecordingFile:
    """Opens a file as the training file was read, which `saved` records, unless `flags` say otherwise."""
    of_tables = {} if path.suffix.lower() in arrays.SUFFIXES else saved
    hints = Hints(
        flags.encoding,
        columns=flags.signal_column_names or of_tables.get("inputs", []),
        time_axis=flags.time_axis or saved.get("time_axis"),
        needs_labels=needs_labels,
        channels=saved.get("channels"),
        decimal=flags.decimal,
        usual_decimal=saved.get("decimal"),
    )
    labels = getattr(flags, "label_column_name", None) or saved.get("labels", ["label"])
    return RecordingFile(path, hints, labels, flags.id_column_names or of_tables.get("ids", []))


def read_signals(options: Tagging, known: Sequence[str], saved: dict[str, Any]) -> TaggedData:
    """Reads each split's recordings. `known` are the classes of a saved model, and `saved` is how its data was read."""
    paths = given_files(options)
    if "train" in paths and paths["train"].suffix.lower() == ".npz":
        paths |= {split: paths.get(split, paths["train"]) for split in arrays.splits_in(paths["train"])}
    files, splits = {}, dict[str, list[Recording]]()
    for split, path in paths.items():
        file = files[split] = open_like_training(path, saved, options, needs_labels=True)
        splits[split] = list(file.recordings(split))
        if not splits[split]:
            raise ValueError(f"{path} has no recordings")
        if len(splits) == 1:
            first, sample = file, splits[split][0]
            saved = {"inputs": [] if file.is_array else file.inputs, "labels": file.labels, "ids": file.ids} | {
                "decimal": file.mark,
                "time_axis": file.hints.time_axis,
                "channels": saved.get("channels") or sample.inputs.shape[1],
                "problem_type": options.problem_type or saved.get("problem_type"),
            }
        for recording in splits[split]:
            check_channels(recording, saved["channels"])
            if (count := recording.tags.shape[1]) != sample.tags.shape[1]:
                raise ValueError(f"{recording.name} has {count} labels a sample, and {sample.name} has another number")
    cells, width = pandas.unique(numpy.concatenate([x.tags for x in next(iter(splits.values()))]).ravel()), count
    saved["problem_type"] = saved["problem_type"] or (REGRESSION if width > 1 else _problem_type(cells, first))
    if is_regression := saved["problem_type"] == REGRESSION:
        labels = first.labels if len(first.labels) == width else [f"value_{n + 1}" for n in range(width)]
        splits = {split: [_with_numbers(x, files[split].mark or ".") for x in splits[split]] for split in splits}
        what = f"{width} number{'s' * (width > 1)}"
    else:
        labels = _classes(cells, width, known, first.path)
        splits = {split: [_with_classes(x, labels) for x in group] for split, group in splits.items()}
        what = f"one of {len(labels)} classes ({some_quoted(labels, 6)})"
    inputs = some_quoted(first.inputs) if first.inputs else "the array of signals"
    channels = f"{saved['channels']} input{'s' * (saved['channels'] > 1)}"
    reading = f"Each sample has {what} from {some_quoted(first.labels)}, and {channels} from {inputs}"
    reading += left_out_columns(first.names, [*first.inputs, *first.labels, *first.ids]) + "."
    return TaggedData(splits, labels, is_regression, reading, columns=saved)


def check_channels(recording: Recording, channels: int) -> None:
    """Raises unless a recording has as many inputs as the model reads."""
    if (count := recording.inputs.shape[1]) != channels:
        raise ValueError(f"{recording.name} has {count} channel{'s' * (count != 1)}, and the model reads {channels}")


def _class_name(cell: Any) -> str | None:
    cell = cell.decode() if isinstance(cell, bytes) else cell
    name = "" if cell is None or not str(cell).strip() or cell != cell else label_names(cell, "a row")[0]
    return None if name in _NO_LABEL else name


def _problem_type(cells: ndarray, file: RecordingFile) -> str:
    """Tells amounts from classes. One slip among amounts does not make them classes: reading them reports it."""
    numbers = [x for x in (as_number(cell, file.mark or ".") for cell in cells) if x is not None and numpy.isfinite(x)]
    are_amounts = len(numbers) > _MOST_NUMBERED_CLASSES or not all(number.is_integer() for number in numbers)
    return REGRESSION if are_amounts and 2 * len(numbers) >= len(cells) else SINGLE


def _classes(cells: ndarray, width: int, known: Sequence[str], path: Path) -> list[str]:
    names = set(filter(None, map(_class_name, cells)))
    if width > 1:
        raise ValueError(f"{path} has {width} labels for each sample, which must then be numbers to regress")
    if not names:
        raise ValueError(f"every label in {path} is empty")
    if names <= set(known):
        return list(known)
    if not 2 <= len(names) <= _MOST_CLASSES:
        found = f"{len(names):,}: {some_quoted(sorted(names), 4)}"
        raise ValueError(
            f"a tagger needs 2 to {_MOST_CLASSES:,} classes, or --problem_type regression. {path} has {found}"
        )
    return sorted(names, key=lambda name: (len(name) * name.isdecimal(), name))


def _with_classes(recording: Recording, labels: list[str]) -> Recording:
    codes, cells = pandas.factorize(recording.tags[:, 0], use_na_sentinel=False)
    names = list(map(_class_name, cells))
    if unknown := sorted(set(filter(None, names)).difference(labels)):
        raise ValueError(f"{recording.name} has the label {some_quoted(unknown)}, which the training data lacks")
    return recording._replace(tags=numpy.array([labels.index(x) if x else NO_CLASS for x in names], numpy.int16)[codes])


def _with_numbers(recording: Recording, mark: str) -> Recording:
    tags = numpy.stack([numbers_of(column, f"a label of {recording.name}", mark) for column in recording.tags.T], 1)
    if (abs(tags) > numpy.finfo(numpy.float32).max).any():
        raise ValueError(f"{recording.name} has a label that is infinite or too large; leave a missing one empty")
    return recording._replace(tags=tags)


def without_gaps(inputs: ndarray) -> ndarray:
    """Fills each missing input with the last known one. Interpolating would show a causal model the future."""
    return pandas.DataFrame(inputs).ffill().to_numpy() if numpy.isnan(inputs).any() else inputs


class Samples(Encoder):
    """Scales samples as a feature extractor does. What is still missing, at a recording's start, becomes the mean."""

    def __init__(self, extractor: Any, gain: float = 0.0, stretch: float = 0.0) -> None:
        if extractor.scale_each:
            raise ValueError("this model scales each whole signal by itself, so it cannot read one in windows")
        self._mean, self._deviation = numpy.array(extractor.mean), numpy.array(extractor.std)
        self._gain, self._stretch = gain, stretch

    def row(self, inputs: ndarray) -> Row:
        values = torch.from_numpy((inputs - self._mean) / self._deviation).float().nan_to_num(0, torch.inf, -torch.inf)
        return {"input_values": values, "attention_mask": torch.ones(len(inputs), dtype=torch.bool)}

    def varied(self, inputs: ndarray, tags: ndarray, rng: numpy.random.Generator) -> tuple[ndarray, ndarray]:
        if self._stretch and len(inputs) > 1:
            times = numpy.arange(0, len(inputs) - 1, numpy.exp(self._stretch * rng.uniform(-1, 1)))[: len(inputs)]
            channels = [numpy.interp(times, numpy.arange(len(inputs)), channel) for channel in inputs.T]
            inputs, tags = numpy.stack(channels, 1), tags[times.round().astype(int)]
        if self._gain:
            scale, shift = self._gain * rng.normal(size=(2, inputs.shape[1]))
            inputs = (inputs - self._mean) * numpy.exp(scale) + self._mean + shift * self._deviation
        return inputs, tags
