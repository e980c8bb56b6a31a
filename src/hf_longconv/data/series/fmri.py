"""Reads runs of `(time, networks)`, as nilearn's maskers give them, with their sampling intervals and their events."""

import dataclasses
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy

from hf_longconv.data.cells import as_number, decimal_mark, is_missing
from hf_longconv.data.examples import label_names
from hf_longconv.data.series.layout import read_cells
from hf_longconv.data.sources import RunSource
from hf_longconv.data.splits import draw_held_out, given_files
from hf_longconv.data.tables import read_table
from hf_longconv.data.text_files import read_text
from hf_longconv.data.walking import files_of, warn_of_left_out

_SUFFIXES = (".npy", ".csv", ".tsv")
_EVENTS = "_events.tsv"
_PROBES, _ALIKE = 16, 0.02  # a run saved twice, as text and as an array, differs by its rounding
_NOT_NETWORKS = ("", "unnamed: 0", "index", "time")
_RUN_ENTITIES = ("sub-", "ses-", "task-", "acq-", "ce-", "rec-", "dir-", "run-")


class Event(NamedTuple):
    """A labelled event of a run, which lasts for `seconds`."""

    start: int  # a time point
    seconds: float
    label: str


@dataclasses.dataclass
class FMRIRun:
    """One recording, of `(time, networks)`, with a time point every `interval` seconds."""

    name: str
    values: numpy.ndarray  # each network has mean 0 and deviation 1, or is all 0
    interval: float
    events: list[Event]
    networks: list[str] | None  # if the file names them

    def checksum(self) -> str:
        """A hash of the run's values."""
        return hashlib.sha256(self.values.tobytes()).hexdigest()


def read_splits(source: RunSource, with_events: bool) -> dict[str, list[FMRIRun]]:
    """Reads the runs of each split, and holds out whole runs if there is no validation data."""
    paths = given_files(source)
    if not paths:
        raise ValueError("name the runs with --train_file")
    splits = {
        split: [run for path in list_runs(root) for run in _read_runs(path, source, with_events)]
        for split, root in paths.items()
    }
    _check_together([run for runs in splits.values() for run in runs])
    if "train" in splits and "validation" not in splits:
        runs = splits.pop("train")
        if len(runs) < 2:
            raise ValueError("one run cannot be both training and validation data. If it is several, pass --run_length")
        labels = [{event.label for event in run.events} for run in runs] if with_events else ()
        kept, held = draw_held_out(len(runs), source.validation_split_percentage, labels)
        splits = {"train": [runs[index] for index in kept], "validation": [runs[index] for index in held], **splits}
    return splits


def _check_together(runs: list[FMRIRun]) -> None:
    """Raises if the runs differ in their networks, or if two are the same. A few probes find the pairs to compare."""
    probes = numpy.array([run.values.flat[numpy.linspace(0, run.values.size - 1, _PROBES, dtype=int)] for run in runs])
    first, named = runs[0], next((run for run in runs if run.networks), runs[0])
    for index, run in enumerate(runs):
        if run.values.shape[1] != first.values.shape[1]:
            counts = f"{run.values.shape[1]} networks, and {first.name} has {first.values.shape[1]}"
            raise ValueError(f"{run.name} has {counts}. A run must be (time, networks)")
        if run.networks not in (None, named.networks):
            raise ValueError(f"{run.name} and {named.name} name other networks, or the same in another order")
        for twin in itertools.compress(runs, (abs(probes[:index] - probes[index]) < _ALIKE).all(1)):
            if twin.values.shape == run.values.shape and abs(twin.values - run.values).max() < _ALIKE:
                raise ValueError(f"{run.name} and {twin.name} are the same run, which could then be in two splits")


def list_runs(root: Path) -> list[Path]:
    """Lists the files of runs under `root`, at any depth; or `root` itself, if it is a file."""
    if root.is_file():
        return [root]
    files = [path for path in files_of(root) if path.suffix != ".json" and not path.name.endswith(_EVENTS)]
    paths = [path for path in files if path.suffix.lower() in _SUFFIXES and path.name != "participants.tsv"]
    others = [path.relative_to(root) for path in sorted(set(files).difference(paths))]
    warn_of_left_out(root, others, f"only runs in {', '.join(_SUFFIXES)} files are")
    if not paths:
        raise FileNotFoundError(f"{root} is not a file, or a folder with {', '.join(_SUFFIXES)} files")
    return paths


def _read_runs(path: Path, source: RunSource, with_events: bool) -> Iterator[FMRIRun]:
    interval = _interval(path, source)
    values, networks, events = _read_array(path) if path.suffix.lower() == ".npy" else _read_text(path, source)
    if with_events and events is None:
        events = list(_read_events(path, interval, len(values), source))
    length = source.run_length or len(values)
    if len(values) < 2 or len(values) % length:
        raise ValueError(f"{path} has {len(values)} time points, which are not whole runs of {max(2, length)}")
    for start in range(0, len(values), length):
        part = values[start : start + length].astype(float)
        spread = numpy.where(numpy.ptp(part, 0) > 0, part.std(0), math.inf)
        shifted = (event._replace(start=event.start - start) for event in events or ())
        within = [event for event in shifted if 0 <= event.start < length]
        name = f"{path} (from time point {start})" if source.run_length else str(path)
        yield FMRIRun(name, ((part - part.mean(0)) / spread).astype(numpy.float32), interval, within, networks)


def _read_array(path: Path) -> tuple[numpy.ndarray, None, None]:
    try:
        values = numpy.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole array of numbers: {error}") from None
    if getattr(values, "ndim", 0) not in (1, 2) or values.dtype.kind not in "fiu" or not values.size:
        raise ValueError(f"{path} must hold a (time, networks) array of real numbers")
    if len(wrong := numpy.argwhere(~numpy.isfinite(values))):
        raise ValueError(f"{path} has a value that is not finite, at time point {wrong[0, 0]}")
    return values.reshape(len(values), -1), None, None


def _read_text(path: Path, source: RunSource) -> tuple[numpy.ndarray, list[str] | None, list[Event] | None]:
    table, events = read_cells(path, source.encoding, source.decimal), None
    columns = [index for index, name in enumerate(table.names) if name.lower() not in _NOT_NETWORKS]
    table.check_no_row_is_empty()
    if source.label_column_name:
        columns.remove(marks := table.index(source.label_column_name))
        cells = {time: cell for time, cell in enumerate(table.columns[marks]) if cell.lower() not in ("", "n/a", "nan")}
        labels = {time: label_names(cell, str(path))[0] for time, cell in cells.items()}
        events = [Event(time, 0, label) for time, label in labels.items() if label != "0"]
    if not columns:
        raise ValueError(f"{path} has no column that is a network")
    values, names = table.numbers(columns, source.decimal), [table.names[index] for index in columns]
    if len(gaps := numpy.argwhere(numpy.isnan(values))):
        raise ValueError(f"{table.place(columns[gaps[0, 1]], gaps[0, 0])} is missing, and a run must be whole")
    return values, None if names[0] in ("0", "1") else names, events


def _interval(path: Path, source: RunSource) -> float:
    """The seconds between a run's time points: from the .json file beside it, or else from the flag."""
    sidecar, seconds = path.with_suffix(".json"), None
    if sidecar.exists():
        try:
            seconds = float(json.loads(read_text(sidecar, source.encoding))["RepetitionTime"])
        except KeyError:
            pass
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"{sidecar} has no readable `RepetitionTime`: {error}") from None
    seconds = source.sampling_interval if seconds is None else seconds
    if seconds is None or not seconds > 0:
        raise ValueError(f"{path} has no `RepetitionTime` above 0 in {sidecar.name}; pass --sampling_interval")
    return seconds


def events_files(run: Path) -> list[Path]:
    """The paths at which a run's events may be.

    BIDS has one such file for a run, whatever atlas or suffix the run's own name adds.
    """
    stems = run.stem, "_".join(part for part in run.stem.split("_") if part.startswith(_RUN_ENTITIES))
    return [run.with_name(stem + _EVENTS) for stem in stems]


def _read_events(path: Path, interval: float, length: int, source: RunSource) -> Iterator[Event]:
    files = events_files(path)
    file = next(filter(Path.exists, files), None)
    if file is None:
        raise FileNotFoundError(f"{path} has no {files[0].name} beside it; or pass --label_column_name")
    rows = list(read_table(file, ["onset", "duration", "trial_type"], source.encoding))
    cells = ((row.place, cell) for row in rows for cell in row.values[:2])
    mark = decimal_mark(cells, ",", str, source.decimal)  # a time has no point for its thousands
    for place, (onset, duration, label), *_ in rows:
        if label.strip() in ("", "n/a"):
            continue
        begin, seconds = as_number(onset, mark), 0.0 if is_missing(duration.strip()) else as_number(duration, mark)
        if begin is None or seconds is None or not math.isfinite(begin + seconds):
            raise ValueError(f"{place}: `onset` and `duration` must be seconds")
        start = math.floor(begin / interval + 1e-6)
        if start < 0:
            warnings.warn(f"{place} starts before the run, and is left out", stacklevel=2)
            continue
        if start >= length:
            raise ValueError(f"{place} has the onset {onset}, outside the run's {length * interval:g} seconds")
        yield Event(start, seconds, label_names(label, place)[0])
