"""Reads the `.ts` format of the UCR and UEA archives, aeon and sktime."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy

from hf_longconv.data.cells import numbers_of
from hf_longconv.data.examples import Example, label_names
from hf_longconv.data.signals.stored import pack_signal
from hf_longconv.data.signals.values import Hints, side_by_side
from hf_longconv.data.text_files import read_lines

Lines = Iterator[tuple[str, str]]  # each line's place and text

_TIMED_SEPARATOR = re.compile(r":(?![^()]*\))")  # a time has colons too
_TIMED_VALUE = re.compile(r"\(([^()]*),([^(),]*)\)")


def read_header(path: Path, encoding: str | None) -> dict[str, list[str]]:
    """The words after each `@tag`, by its name in lower case."""
    return _header(_lines(path, encoding), path)


def is_on(header: dict[str, list[str]], tag: str) -> bool:
    """Whether a header sets `tag` to true."""
    return [word.lower() for word in header.get(tag, ())][:1] == ["true"]


def read_ts(path: Path, hints: Hints) -> Iterator[Example]:
    """Yields an example for each line. Colons part its channels, and its label comes last."""
    header = _header(lines := _lines(path, hints.encoding), path)
    is_timed, has_labels = is_on(header, "timestamps"), is_on(header, "classlabel") or is_on(header, "targetlabel")
    if hints.needs_labels and not has_labels:
        raise ValueError(f"{path} has no labels: it sets neither `@classLabel true` nor `@targetLabel true`")
    classes = {label_names(name, str(path))[0].lower() for name in header.get("classlabel", ())[1:]}
    count = None
    for row, (place, line) in enumerate(lines, 1):
        fields = _TIMED_SEPARATOR.split(line) if is_timed else line.split(":")
        count = count or len(fields)
        if len(fields) <= has_labels:
            raise ValueError(f"{place} has no colon before a label")
        if len(fields) != count:
            raise ValueError(f"{place} has {len(fields)} parts between colons, and the first row {count}")
        labels = label_names(fields.pop(), place) if has_labels else []
        if labels and classes and labels[0].lower() not in classes:
            raise ValueError(f"{place} has the label {labels[0][:40]!r}, which `@classLabel` does not list")
        channels = _on_shared_times(fields, place) if is_timed else [numbers_of(x.split(","), place) for x in fields]
        record = {"row": row} | ({"label": labels[0]} if labels else {})
        yield Example(place, pack_signal(side_by_side(channels), place), labels, record)


def _lines(path: Path, encoding: str | None) -> Lines:
    for number, line in enumerate(map(str.strip, read_lines(path, encoding)), 1):
        if line and line[0] not in "#%":
            yield f"{path}, line {number}", line


def _header(lines: Lines, path: Path) -> dict[str, list[str]]:
    header: dict[str, list[str]] = {}
    for _, line in lines:
        tag, *words = line.split()
        if tag.lower() == "@data":
            return header
        if tag[0] != "@":
            break
        header[tag[1:].lower()] = words
    raise ValueError(f"{path} is no .ts file of time series, which starts with `@` tags that end in `@data`")


def _on_shared_times(fields: list[str], place: str) -> list[numpy.ndarray]:
    """Reads channels of `(time,value)` pairs. Each time is a step, with NaN for a channel that lacks it."""
    if any(_TIMED_VALUE.sub("", field).strip(", ") for field in fields):
        raise ValueError(f"{place} must hold pairs of `(time,value)`, as the file sets `@timeStamps true`")
    channels = [_TIMED_VALUE.findall(field) for field in fields]
    times = [_times([time.strip() for time, _ in pairs], place) for pairs in channels]
    steps = numpy.unique(numpy.concatenate(times))
    aligned = numpy.full((len(channels), len(steps)), numpy.nan)
    for values, pairs, own_times in zip(aligned, channels, times, strict=True):
        if len(set(own_times)) < len(own_times):
            raise ValueError(f"{place} has two values for one time")
        values[numpy.searchsorted(steps, own_times)] = numbers_of([value for _, value in pairs], place)
    return list(aligned)


def _times(spellings: list[str], place: str) -> numpy.ndarray:
    try:
        return numpy.array(spellings, float)
    except ValueError:
        try:
            return numpy.array(spellings, "datetime64[us]").astype(float)
        except ValueError as error:
            raise ValueError(f"{place} has a time that is neither a number nor an ISO date: {error}") from None
