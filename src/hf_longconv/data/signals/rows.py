"""Reads the rows of a table of signals, whose columns are not known beforehand and which may have no header."""

import itertools
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.cells import as_number
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.other_kinds import refuse_other_kind
from hf_longconv.data.records import read_records
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.splitting import NumberRows

Record = dict[str, Any]

SAMPLED_ROWS = 30
# Names of columns that say which row this is, and so hold no samples even if they hold numbers.
IDENTIFIER = re.compile(
    r"(?i:|(.*[\W_])?(id|idx|index)|unnamed.*|__index_level_\d+__|row|subject|patient|trial|fold|time(stamp)?s?)|.*[a-z]I[dD]"
)


class Rows:
    """Yields each row's place and its cells by name. With no header, they are the label and `1`, `2` and so on."""

    header: list[str] | None = None
    label_place: int | None = None  # in a file with no header; -1 is the last column
    has_classes = False  # whether that place holds names or whole numbers
    doubt: str | None = None  # a warning, if the file could be read in another way

    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._hints, self.delimiter = path, hints, ","
        self._split = None
        if read_records(path, hints.encoding) is None:
            refuse_other_kind(path, hints.encoding)
            self._split = NumberRows(path, hints.encoding, hints.decimal)
            self._look_at(self._split)

    def __iter__(self) -> Iterator[tuple[str, Record]]:
        if self._split is None:
            return ((place, record) for place, record, _ in read_records(self._path, self._hints.encoding) or ())
        rows = ((f"{self._path}, line {n}", cells) for n, cells in self._split if n >= self._first_line and any(cells))
        return self._unnamed(rows) if self.header is None else self._named(rows, self.header)

    def _look_at(self, split: NumberRows) -> None:
        top = list(itertools.islice((row for row in split if any(row.cells)), SAMPLED_ROWS))
        usual_width = statistics.median_high([len(row.cells) for row in top] or [0])
        if not (top := list(itertools.dropwhile(lambda row: _is_title(row.cells, usual_width), top))):
            raise ValueError(f"{self._path} has no rows")
        self.delimiter, self._first_line, sample = split.delimiter, top[0].line, [row.cells for row in top]
        self._width = max(len(_without_empty_end(row)) for row in sample)
        # numpy writes the header as a comment. A first row of words, such as a file and its class, may then be data.
        comments = [_without_empty_end(_names(row.cells)) for row in split.last_comments]
        comments = [names for names in comments if len(names) == self._width and " " not in "".join(names[:1])]
        kinds = [[as_number(cell) is None for cell in row] for row in sample[:2]]
        is_like_data = kinds[0] == kinds[-1] and self._hints.label.casefold() not in map(str.casefold, sample[0])
        headers = [*comments, sample[0]] if is_like_data else [sample[0], *comments]
        self.header = next((row for row in headers if _is_header(row, sample[1:], self._hints)), None)
        if self.header is None:
            self._find_label([_without_empty_end(row) for row in sample], max(map(len, sample)))

    def _find_label(self, sample: list[list[str]], fields: int) -> None:
        """Settles where the label is: where the flag or the training table has it, or else at the end with classes.

        The rows of `sample` lack their empty ends, with which they have up to so many `fields`.
        """
        hints, path = self._hints, self._path
        ends = (0, -1) if all(len(row) == self._width for row in sample) else (0,)
        classes = [end for end in ends if all(_may_be_class(row[end]) for row in sample)]
        words = [end for end in classes if any(as_number(row[end]) is None for row in sample)]
        is_tsv = plain_suffix(str(path)) == ".tsv"
        if hints.header and None not in map(as_number, hints.header):
            self.doubt = f"{path} lacks the training table's header, so its first row is read as a signal"
        if not hints.needs_labels and self._width == hints.length != fields - 1:
            return
        if hints.label.isdecimal():
            self.label_place = max(int(hints.label), 1) - 1
            return
        place = hints.label_place
        if place is None:
            place = (words or ([0] if is_tsv else classes) or [0])[0]
        name = "last" if place else "first"
        is_plain = bool(words) or classes == [place]
        if hints.needs_labels or self._width - 1 == hints.length:
            self.label_place, self.has_classes = place, place in classes
            if hints.has_classes and hints.label_place is not None and classes and place not in classes:
                raise ValueError(f"{path} has no classes in its {name} column, where the training table has them")
            if hints.needs_labels and hints.label_place is None and not is_plain:
                self.doubt = (
                    f"{path} has no header, and its first column is read as the label, as in UCR. Confirm that with "
                    f"`--label_column_name 1`, or give another place, such as {self._width}; or add a column of labels"
                )
        else:
            self.label_place = place if place in classes or (is_tsv and not place) else None
            if not (is_plain or (hints.has_classes and self.label_place is None)):
                role = "a sample" if self.label_place is None else "the label"
                self.doubt = f"the {name} column of {path} is read as {role}. If that is wrong, add a header"

    def _unnamed(self, rows: Iterator[tuple[str, list[str]]]) -> Iterator[tuple[str, Record]]:
        label, at = self._hints.label, self.label_place
        for place, cells in rows:
            cells = _without_empty_end(cells) if at else cells
            if at and len(cells) != self._width and (at == -1 or len(cells) <= at) and self._hints.needs_labels:
                raise ValueError(f"{place} has another number of fields than the other rows")
            index = self._width - 1 if at == -1 else at
            record = {} if index is None else {label: cells.pop(index) if index < len(cells) else None}
            names = (name for name in map(str, itertools.count(1)) if name != label)
            yield place, record | dict(zip(names, cells, strict=False))

    def _named(self, rows: Iterator[tuple[str, list[str]]], header: list[str]) -> Iterator[tuple[str, Record]]:
        names = _without_empty_end(_names(header))
        if len(set(named := list(filter(None, names)))) < len(named):
            raise ValueError(f"{self._path} has more than one column named {max(named, key=named.count)!r}")
        for place, cells in rows:
            if len(cells) < len(names) or any(cells[len(names) :]):
                raise ValueError(f"{place} has {len(cells)} fields, and the header {len(names)}")
            if cells != header:  # the first row, and others in joined files
                yield place, dict(zip(names, cells, strict=False))


def _names(header: list[str]) -> list[str]:
    return [name.removeprefix("#").strip() for name in header[:1]] + header[1:]


def _without_empty_end(cells: list[str]) -> list[str]:
    return cells[: len(cells) - sum(1 for _ in itertools.takewhile("".__eq__, reversed(cells)))]


def _is_title(cells: list[str], usual_width: int) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * len(filled) <= usual_width and len(filled) != usual_width - 1 and None in map(as_number, filled[-1:])


def _is_header(names: list[str], later: list[list[str]], hints: Hints) -> bool:
    if hints.header and [name for name in names if name in hints.header] == list(hints.header):
        return True
    names, label = _without_empty_end(names) or names, hints.label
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


def _may_be_class(cell: str) -> bool:
    return (number := as_number(cell)) is None or number.is_integer()
