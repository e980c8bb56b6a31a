"""Reads the formats whose rows name their own fields: Parquet, JSON, JSON Lines, fastText and files of sequences."""

import bisect
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.fasttext import is_fasttext, read_fasttext
from hf_longconv.data.other_kinds import refuse_binary
from hf_longconv.data.sequence_files import SequenceFields, is_sequence_file, read_sequences
from hf_longconv.data.text_files import START, Bookmark, open_text, read_lines, read_text, read_top, top_bytes

PlacedRecord = tuple[str, dict[str, Any], Bookmark]  # its place, for messages; its fields; where it ends

# The first line of a JSON array, or the lone brace of an object that is spread over lines.
_OPENS_A_DOCUMENT = re.compile(r'\[\s*(\{|"[^"]*"\s*[,\]]\s*("|$)|\]?$)|\{$')
_DEEPEST = 200
_TOO_DEEP = f"has JSON that is nested more than {_DEEPEST} levels deep"
_PARQUET_BUFFER = 2**20  # without one, a whole row group is read at once


def read_records(
    path: Path, encoding: str | None, start: Bookmark = START, choose: Callable[[list[str]], list[str]] = list
) -> Iterator[PlacedRecord] | None:
    """Reads a file's records from `start` on, or returns None if its content is of another format.

    `choose` picks, from a Parquet file's columns, those that are worth reading.
    """
    if is_parquet(path):
        return _parquet(path, start.lines, choose)
    refuse_binary(str(path), top_bytes(path))
    lines = filter(str.strip, read_lines(path, encoding))
    head = next(lines, "").strip()
    if not head:
        raise ValueError(f"{path} is empty")
    if _OPENS_A_DOCUMENT.match(head) or (head[0] == "{" and not start.offset and _holds_a_table(head, lines)):
        return _json_document(path, encoding, start.lines)
    if is_sequence_file(path, encoding):
        return ((x.place, SequenceFields(x), x.end) for x in read_sequences(path, encoding, start))
    if head.startswith("{"):
        return _json_lines(path, encoding, start)
    return read_fasttext(path, encoding, start) if is_fasttext(path, read_top(path, encoding)) else None


def is_parquet(path: Path) -> bool:
    """Whether a file's content is Parquet, whatever its name."""
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(path: Path, skipped: int, choose: Callable[[list[str]], list[str]]) -> Iterator[PlacedRecord]:
    from pyarrow import ArrowException, parquet  # slow to import, like pandas below

    try:
        with parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER, pre_buffer=False) as file:
            sizes = (file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))
            starts = [0, *itertools.accumulate(sizes)]
            first = bisect.bisect(starts, skipped) - 1
            batches = file.iter_batches(256, range(first, file.num_row_groups), choose(file.schema_arrow.names))
            records = (record for batch in batches for record in batch.to_pylist())
            yield from _numbered(path, itertools.islice(records, skipped - starts[first], None), skipped)
    except ArrowException as error:
        raise ValueError(f"{path} is not a whole Parquet file: {error}") from None


def _holds_a_table(head: str, lines: Iterator[str]) -> bool:
    """Whether a line that could be the first of JSON Lines holds a whole table."""
    return bool(re.match(r'\{\s*"(?!messages|conversation)[^"]*":\s*(\[\s*)?\{', head)) and not any(lines)


def _json_document(path: Path, encoding: str | None, skipped: int) -> Iterator[PlacedRecord]:
    """Reads a file that is one JSON value.

    That is an array of objects or texts, which an object may wrap; or pandas' default, an object of columns.
    """
    try:
        rows = json.loads(read_text(path, encoding))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: the JSON array is not whole: {error.msg}") from None
    except RecursionError:
        raise ValueError(f"{path} {_TOO_DEEP}") from None
    if isinstance(rows, dict) and all(isinstance(column, dict) for column in rows.values()):
        import pandas

        rows = pandas.DataFrame(rows, dtype=object).to_dict("records")
    elif isinstance(rows, dict):
        arrays = [cell for cell in rows.values() if isinstance(cell, list) and cell and isinstance(cell[0], dict)]
        rows = arrays[0] if len(arrays) == 1 and "role" not in arrays[0][0] else [rows]
    return _numbered(path, ({"text": row} if isinstance(row, str) else row for row in rows[skipped:]), skipped)


def _numbered(path: Path, records: Iterator[Any], skipped: int) -> Iterator[PlacedRecord]:
    for number, record in enumerate(records, skipped + 1):
        yield _checked(f"{path}, row {number}", record, Bookmark(lines=number))


def _json_lines(path: Path, encoding: str | None, start: Bookmark) -> Iterator[PlacedRecord]:
    with open_text(path, encoding, start) as text:
        for line in filter(str.strip, text):
            place = f"{path}, line {text.line_number()}"
            try:
                yield _checked(place, json.loads(line), text.bookmark())
            except json.JSONDecodeError as error:
                advice = "Save an object on each line, or an array of them"
                raise ValueError(f"{place} is not a whole JSON object: {error.msg}. {advice}") from None
            except RecursionError:
                raise ValueError(f"{place} {_TOO_DEEP}") from None


def _checked(place: str, record: Any, end: Bookmark) -> PlacedRecord:
    """Makes a `PlacedRecord` of a JSON object, unless it is nested too deep.

    Whatever takes a record apart or writes it out recurses once for each level.
    """
    if not isinstance(record, dict):
        raise ValueError(f"{place} is not a JSON object")
    level: list[Any] = [record]
    for _ in range(_DEEPEST):
        values = (value for parent in level for value in (parent.values() if isinstance(parent, dict) else parent))
        if not (level := [value for value in values if isinstance(value, dict | list)]):
            return place, record, end
    raise ValueError(f"{place} {_TOO_DEEP}")
