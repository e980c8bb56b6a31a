"""Reads named columns from CSV, TSV, JSON Lines and Parquet files, a row at a time."""

import bisect
import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyarrow import ArrowException, parquet

from hf_longconv.data.text_files import START, Bookmark, open_text, read_lines

_WHOLE_FIELD = re.compile(r'"(?:[^"]|"")*"(?=\t|$)|[^\t\n]+')  # a quoted one may hold tabs
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 20
_PARQUET_BUFFER = 2**20  # without one, a whole row group is read at once
_LONGEST_FIELD = 2**31 - 1  # the default is shorter than a long document


class Row(NamedTuple):
    place: str  # the file and the line, for messages
    values: list[Any]
    end: Bookmark = START


def read_table(
    path: Path, columns: Sequence[str], encoding: str | None = None, start: Bookmark = START
) -> Iterator[Row]:
    """The content tells the format. Names match in any letter case, and blank rows are skipped."""
    if is_parquet(path):
        return _read_parquet(path, columns, start.lines)
    first = next((line for line in read_lines(path, encoding) if line.strip()), None)
    if first is None:
        raise ValueError(f"{path} is empty")
    if first.lstrip().startswith(("[{", "[ {")) or first.strip() == "[":
        raise ValueError(f"{path} is a JSON array. Save it as JSON Lines, with one object on each line")
    return (_read_json_lines if first.lstrip().startswith("{") else _read_delimited)(path, columns, encoding, start)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def text_of(value: object, place: str) -> str:
    if not isinstance(value, str | int | float) or value != value:
        raise ValueError(f"{place} has no text")
    try:
        str(value).encode()
    except UnicodeEncodeError:
        raise ValueError(f"{place} has half of a surrogate pair, as when an emoji is cut in two") from None
    return str(value)


def find_columns(names: Sequence[str], columns: Sequence[str], place: str) -> list[int]:
    places = []
    for column in columns:
        matches = [index for index, name in enumerate(names) if _plain(name) == _plain(column)]
        if len(matches) != 1:
            problem = "more than one column" if matches else "no column"
            raise ValueError(f"{place} has {problem} named {column!r}. Its columns are {_listed(names)}")
        places += matches
    return places


def _plain(name: str) -> str:
    return name.strip().casefold()


def _listed(names: Iterable[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names)


def _read_parquet(path: Path, columns: Sequence[str], skipped: int) -> Iterator[Row]:
    try:
        with parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER, pre_buffer=False) as file:
            names = file.schema_arrow.names
            wanted = [names[index] for index in find_columns(names, columns, str(path))]
            sizes = (file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))
            starts = [0, *itertools.accumulate(sizes)]
            first = bisect.bisect(starts, skipped) - 1
            batches = file.iter_batches(256, range(first, file.num_row_groups), wanted)
            records = (record for batch in batches for record in batch.to_pylist())
            for number, record in enumerate(records, starts[first] + 1):
                if number > skipped:
                    yield Row(f"{path}, row {number}", [record[name] for name in wanted], Bookmark(lines=number))
    except ArrowException as error:
        raise ValueError(f"{path} is not a whole Parquet file: {error}") from None


def _read_json_lines(path: Path, columns: Sequence[str], encoding: str | None, start: Bookmark) -> Iterator[Row]:
    with open_text(path, encoding, start) as text:
        for number, line in enumerate(text, start.lines + 1):
            if not line.strip():
                continue
            place = f"{path}, line {number}"
            try:
                record = json.loads(line)
            except json.JSONDecodeError as error:
                raise ValueError(f"{place} is not a whole JSON object: {error.msg}") from None
            if not isinstance(record, dict):
                raise ValueError(f"{place} is not a JSON object")
            values = list(record.values())
            yield Row(place, [values[index] for index in find_columns(list(record), columns, place)], text.bookmark())


def _read_delimited(path: Path, columns: Sequence[str], encoding: str | None, start: Bookmark) -> Iterator[Row]:
    csv.field_size_limit(_LONGEST_FIELD)
    header_line, delimiter, names = _find_header(path, columns, encoding)
    places = find_columns(names, columns, str(path))
    # A field's first spaces are text, unless the header shows that they only follow each delimiter.
    is_spaced = f"{delimiter} " in next(itertools.islice(read_lines(path, encoding), header_line - 1, None))

    def rows(quoting: Any) -> Iterator[Row]:
        with open_text(path, encoding, start) as text:
            lines, before = itertools.islice(text, 0 if start.offset else header_line, None), start.lines or header_line
            try:
                for fields in csv.reader(
                    lines, delimiter=delimiter, quoting=quoting, strict=True, skipinitialspace=is_spaced
                ):
                    place, before = f"{path}, line {before + 1}", text.lines
                    if not any(field.strip() for field in fields) or fields == names:  # joined files repeat the header
                        continue
                    if len(fields) <= max(places) or any(field.strip() for field in fields[len(names) :]):
                        raise ValueError(
                            f"{place} has {len(fields)} fields, and the header {len(names)}. "
                            f"A text that holds {delimiter!r} must be in double quotes"
                        )
                    yield Row(place, [fields[index] for index in places], text.bookmark())
            except csv.Error as error:
                raise ValueError(f"{path}, line {before + 1}: a quote is not closed or doubled ({error})") from None

    # Spreadsheets quote a TSV file's fields, and most programs do not. If every line is a whole row, and some quotes
    # do not enclose their field, then quotes are text.
    lines = itertools.islice(read_lines(path, encoding), header_line, None)
    is_unquoted = delimiter == "\t" and _has_quotes_as_text(lines, max(places) + 1)
    return rows(csv.QUOTE_NONE if is_unquoted else csv.QUOTE_MINIMAL)


def _has_quotes_as_text(lines: Iterable[str], fewest_fields: int) -> bool:
    found = False
    for line in lines:
        fields = line.rstrip("\n").split("\t")
        if line.strip() and len(fields) < fewest_fields:
            return False
        found = found or any('"' in field and not _is_quoted(field) for field in _WHOLE_FIELD.findall(line))
    return found


def _is_quoted(field: str) -> bool:
    return len(field) > 1 and field[0] == field[-1] == '"' and '"' not in field[1:-1].replace('""', "")


def _find_header(path: Path, columns: Sequence[str], encoding: str | None) -> tuple[int, str, list[str]]:
    """The first line, its delimiter and its names, that give the most of `columns`. A title may come before it."""
    wanted, usual = set(map(_plain, columns)), "\t" if ".tsv" in path.name.lower() else ","

    def rank(header: tuple[int, str, list[str]]) -> tuple[int, ...]:
        number, delimiter, names = header
        matches = len(wanted & set(map(_plain, names)))
        return matches, -number if matches else 0, len(names) > 1, -number, delimiter == usual

    candidates = [
        (number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
        for number, line in enumerate(itertools.islice(read_lines(path, encoding), _MOST_TITLE_LINES), 1)
        for delimiter in _DELIMITERS
    ]
    return max(candidates, key=rank)
