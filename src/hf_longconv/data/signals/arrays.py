"""Reads signals from numpy's files: `.npz` with labels, and `.npy` with none. It never unpickles."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy
from numpy.lib import format as npy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.containers import DAMAGED_ARCHIVE, zip_members
from hf_longconv.data.examples import Example, label_names
from hf_longconv.data.signals.stored import pack_signal
from hf_longconv.data.signals.values import Hints, is_time_first
from hf_longconv.data.splits import SPELLINGS
from hf_longconv.data.tables import left_out_columns

SUFFIXES = (".npz", ".npy")
_SIGNALS = ("x", "data", "signals", "signal", "samples", "series", "inputs", "features", "arr0")
_LABELS = ("y", "labels", "label", "targets", "target", "classes", "arr1")


def splits_in(path: Path) -> list[str]:
    """The splits that an `.npz` file names, as `x_train` and `x_test` do."""
    return [split for split in SPELLINGS if _find(_names(path), _SIGNALS, split)]


def load_arrays(path: Path, hints: Hints, split: str) -> tuple[Any, Any]:
    """Returns the signals, `(examples, samples, channels)`, and any labels; those of `split`, if there are several."""
    if path.suffix.lower() == ".npy":
        signals, labels = _load(path), None
    else:
        signals, labels = (name and _load(path, name) for name in _signals_and_labels(path, hints, split))
    if signals.ndim not in (2, 3) or signals.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} must hold real numbers, with an axis for the examples, one for time and perhaps one for channels; "
            f"it has {signals.dtype} of the shape {signals.shape}"
        )
    if labels is None and hints.needs_labels:
        raise ValueError(f"{path} has no array of labels; save one as in `numpy.savez(path, X=signals, y=labels)`")
    if labels is not None and labels.shape[:1] != signals.shape[:1]:
        raise ValueError(f"{path} has {len(signals):,} signals, and labels of the shape {labels.shape}")
    if signals.ndim == 2:
        return signals[..., None], labels
    return signals if is_time_first([signals.shape[1:]], hints, str(path)) else signals.swapaxes(1, 2), labels


def read_arrays(path: Path, hints: Hints, split: str) -> Iterator[Example]:
    """Yields an example for each of the signals that `load_arrays` finds."""
    signals, labels = load_arrays(path, hints, split)
    cells = None if labels is None else _label_cells(labels)
    for index, samples in enumerate(signals):
        place, record = f"{path}, row {index + 1}", {"row": index + 1} | ({"label": cells[index]} if cells else {})
        names = label_names(record["label"], place) if hints.needs_labels else ()
        yield Example(place, pack_signal(samples, place), names, record)


def describe(path: Path, hints: Hints) -> str:
    """Says which arrays of an `.npz` file are read, and names the others."""
    pairs = [_signals_and_labels(path, hints, split) for split in splits_in(path) or ["train"]]
    others = left_out_columns(_names(path), [name for pair in pairs for name in pair])
    return f"the label from the array {pairs[0][1]!r}, and the signal from {pairs[0][0]!r}{others}"


def _signals_and_labels(path: Path, hints: Hints, split: str) -> tuple[Any, Any]:
    """The names of the two arrays."""
    names, splits = _names(path), splits_in(path)
    if split not in splits and len(splits) > 1:
        raise ValueError(f"{path} has no {split} data, but {' and '.join(splits)}")
    part = split if split in splits else next(iter(splits), None)
    signals = _find(names, hints.columns[:1] or _SIGNALS, part) or (names[0] if len(names) == 1 else None)
    if signals is None:
        raise ValueError(f"{path} has the arrays {some_quoted(names)}; name the signals' with --signal_column_names")
    if len(splits) > 1 and not hints.needs_labels:
        warnings.warn(f"{path} holds several splits, of which {signals!r} is read", stacklevel=1)
    return signals, _find(names, _LABELS if hints.label == "label" else [hints.label], part)


def _names(path: Path) -> list[str]:
    return [name.removesuffix(".npy") for name in zip_members(path)]


def _find(names: list[str], words: Any, split: str | None) -> str | None:
    """The name that is one of `words`, with that of any `split` before or after it."""
    by_letters = {_letters(name): name for name in names}
    parts = SPELLINGS[split] if split else [""]
    wanted = (name for word in map(_letters, words) for part in parts for name in (word + part, part + word))
    return next((by_letters[name] for name in wanted if name in by_letters), None)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _load(path: Path, name: str | None = None) -> Any:
    try:
        if name is None:
            with path.open("rb") as file:
                return npy.read_array(file, allow_pickle=False)
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return npy.read_array(member, allow_pickle=False)
    except (ValueError, KeyError, *DAMAGED_ARCHIVE) as error:
        if "allow_pickle" in str(error):
            advice = "Save labels with `astype(str)`, and pad signals with NaN to one length"
            raise ValueError(f"{path} holds pickled objects, which are never loaded. {advice}") from None
        raise ValueError(f"{path} is no whole file of numpy's: {error}") from None


def _label_cells(labels: numpy.ndarray) -> list[Any]:
    if labels.dtype.kind == "S":
        labels = numpy.strings.decode(labels, "utf-8")
    if labels.shape[1:] == (1,):
        labels = labels[:, 0]
    elif labels.ndim == 2 and numpy.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():  # one-hot
        labels = labels.argmax(1)
    return labels.tolist()
