"""Reads the rows of a table of signals, whose columns are not known beforehand and which may have no header."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.delimited import split_fields
from hf_longconv.data.records import read_records
from hf_longconv.data.signals.values import Hints, as_number
from hf_longconv.data.text_files import read_lines

SAMPLED_ROWS = 30
# Names of columns that say which row this is, and so hold no samples even if they hold numbers.
IDENTIFIER = re.compile(
    r"(?i:|(.*[\W_])?(id|idx|index)|unnamed.*|__index_level_\d+__|row|subject|patient|trial|fold|time(stamp)?s?)|.*[a-z]I[dD]"
)


def read_rows(path: Path, hints: Hints) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields each row's place and its cells by name. With no header, they are the label and `1`, `2` and so on."""
    if records := read_records(path, hints.encoding):
        yield from ((place, record) for place, record, _ in records)
        return
    rows = _split(path, hints.encoding)
    top = list(itertools.islice(rows, SAMPLED_ROWS))
    usual_width = statistics.median_high([len(cells) for _, cells in top] or [0])
    while top and _is_title(top[0][1], usual_width):
        del top[0]
    if not top:
        raise ValueError(f"{path} has no rows")
    sample = [cells for _, cells in top]
    if not _is_header(sample[0], sample[1:], hints.label):
        label, width = _label_index(sample, path, hints), len(sample[0])
        for place, cells in itertools.chain(top, rows):
            record = {} if label is None else {hints.label: cells.pop(label) if label < len(cells) else None}
            if label != 0 and len(cells) + len(record) != width and hints.needs_labels:
                raise ValueError(f"{place} has another number of fields than the other rows")
            yield place, record | {str(number): cell for number, cell in enumerate(cells, 1)}
        return
    header = top.pop(0)[1]
    names = [name.strip().removeprefix("#").strip() for name in header]
    if len(set(named := list(filter(None, names)))) < len(named):
        raise ValueError(f"{path} has more than one column named {max(named, key=named.count)!r}")
    width = len(names) - sum(1 for _ in itertools.takewhile("".__eq__, reversed(names)))
    for place, cells in itertools.chain(top, rows):
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise ValueError(f"{place} has {len(cells)} fields, and the header {width}")
        if cells != header:  # as in joined files
            yield place, dict(zip(names[:width], cells, strict=False))


def _split(path: Path, encoding: str | None) -> Iterator[tuple[str, list[str]]]:
    sample = list(itertools.islice(filter(str.strip, read_lines(path, encoding)), SAMPLED_ROWS))
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in sample]
    # A comma comes last, as it may be the decimal mark.
    delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in unquoted) > len(sample)), None)
    if delimiter is None:
        delimiter = " " if any(len(line.split()) > 2 for line in unquoted[-1:]) else ","
    lines = (line.strip() + "\n" if delimiter == " " else line for line in read_lines(path, encoding))
    reader = split_fields(lines, delimiter, strict=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield f"{path}, line {reader.line_num}", cells
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: a quote is not closed or doubled ({error})") from None


def _is_title(cells: list[str], usual_width: int) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    return 2 * len(filled) <= usual_width and len(filled) != usual_width - 1 and None in map(as_number, filled[-1:])


def _is_header(first: list[str], later: list[list[str]], label: str) -> bool:
    names = [cell.strip() for cell in first]
    if not names[0] or any(name and IDENTIFIER.fullmatch(name) for name in names):
        return True
    if label.casefold() in map(str.casefold, names) and not label.isdecimal():
        return True
    if names == [str(number) for number in range(len(names))]:  # pandas' names for an array's columns
        return True
    words = [index for index, name in enumerate(names) if as_number(name) is None]
    if len(words) != 1:
        return bool(words)
    if 0 < words[0] < len(names) - 1:  # a slip among samples
        return False
    # A lone word at an end is a label, unless it names a column of numbers, of paths or of lists.
    below = [row[words[0]] for row in later if words[0] < len(row)]
    return len(names) <= 2 or (bool(below) and None not in map(as_number, below))


def _label_index(sample: list[list[str]], path: Path, hints: Hints) -> int | None:
    """Where the label is in rows with no header: first, as UCR has it, unless only the last column can be classes."""
    width = len(sample[0])
    if not hints.needs_labels and width == hints.length:
        return None
    if hints.label.isdecimal():
        return max(int(hints.label), 1) - 1
    if plain_suffix(str(path)) == ".tsv" or all(_may_be_class(row[0]) for row in sample):
        return 0
    if all(len(row) == width and _may_be_class(row[-1]) for row in sample) and any(row[-1] for row in sample):
        return width - 1
    return 0 if hints.needs_labels or width - 1 == hints.length else None


def _may_be_class(cell: str) -> bool:
    return (number := as_number(cell)) is None or number.is_integer()
