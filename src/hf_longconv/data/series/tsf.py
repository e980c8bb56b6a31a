"""Reads the `.tsf` files of the Monash forecasting archive, which have a line for each series."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas

from hf_longconv.data.series.grid import refuse_a_sparse_grid
from hf_longconv.data.series.table import Table
from hf_longconv.data.text_files import read_lines

_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_DURATIONS = {"minutely": "1 minute", "half_hourly": "30 minutes", "hourly": "1 hour", "daily": "1 day"}
_DURATIONS |= {"weekly": "7 days"}
_COUNTED = re.compile(r"[1-9]\d*_(second|minute|hour|day)s?")


class _Line(NamedTuple):
    place: str  # for messages
    name: str
    start: str | None
    values: list[str]


def is_tsf(path: Path, encoding: str | None) -> bool:
    """Whether the first line that is no comment is one of the format's declarations."""
    lines = (line for line in map(str.strip, read_lines(path, encoding)) if line and line[0] != "#")
    return bool(re.match(r"(?i)@(relation|attribute|frequency)\s", next(lines, "")))


def read_tsf(path: Path, encoding: str | None) -> Table:
    """Returns a table with a column of times, and then one for each series. Series with no dates end together."""
    frequency, lines = _parse(path, encoding)
    longest = max(len(line.values) for line in lines)
    is_dated = lines[0].start is not None
    own_times: list[Any] = [
        _dates(line, frequency) if is_dated else pandas.RangeIndex(longest - len(line.values), longest)
        for line in lines
    ]
    times = own_times[0].append(own_times[1:]).unique().sort_values()
    refuse_a_sparse_grid(path, len(times), len(lines), sum(map(len, own_times)))
    columns = [
        pandas.Series(line.values, own).reindex(times, fill_value="")
        for line, own in zip(lines, own_times, strict=True)
    ]
    names, steps = ["date" if is_dated else "step", *(line.name for line in lines)], list(range(1, len(times) + 1))
    return Table(path, names, [column.tolist() for column in (times.astype(str), *columns)], steps, unit="step")


def _parse(path: Path, encoding: str | None) -> tuple[str, list[_Line]]:
    """Returns the file's frequency and its series. A series' name is its first attribute that is no date."""
    frequency, kinds, lines = "", list[str](), list[_Line]()
    for number, text in enumerate(map(str.strip, read_lines(path, encoding)), 1):
        if text.startswith("@"):
            keyword, *words = text.lower().split()
            if keyword == "@attribute":
                kinds.append(" ".join(words[1:]))
            elif keyword == "@frequency":
                frequency = " ".join(words)
        elif text and not text.startswith("#"):
            place, (*cells, values) = f"{path}, line {number}", map(str.strip, text.split(":"))
            if len(cells) != len(kinds):
                raise ValueError(f"{place} has {len(cells)} attributes before its values, and the header {len(kinds)}")
            attributes = list(zip(kinds, cells, strict=True))
            name = next((cell for kind, cell in attributes if kind != "date"), str(len(lines) + 1))
            start = next((cell for kind, cell in attributes if kind == "date"), None)
            lines.append(_Line(place, name, start, [value.strip() for value in values.split(",")]))
    if not lines:
        raise ValueError(f"{path} holds no series after its header")
    return frequency, lines


def _dates(line: _Line, frequency: str) -> pandas.DatetimeIndex:
    start = pandas.to_datetime(str(line.start), format="%Y-%m-%d %H-%M-%S", errors="coerce")
    if pandas.isna(start):
        raise ValueError(f"{line.place}: {line.start!r} is not a time of the form `2015-01-31 23-59-59`")
    if months := _MONTHS.get(frequency):
        step = pandas.offsets.MonthEnd(months) if start.is_month_end else pandas.DateOffset(months=months)
    elif frequency in _DURATIONS or _COUNTED.fullmatch(frequency):
        step = pandas.Timedelta(_DURATIONS.get(frequency, frequency.replace("_", " ")))
    else:
        known = ", ".join([*_DURATIONS, *_MONTHS])
        raise ValueError(
            f"{line.place} has a date, so `@frequency` must be {known} or like 10_minutes, not {frequency!r}"
        )
    return pandas.date_range(start, periods=len(line.values), freq=step)
