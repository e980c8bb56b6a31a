"""Reads the formats whose rows name their own fields: Parquet, JSON, JSON Lines and FASTA."""

import bisect
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.fasta import SUFFIXES, fasta_records
from hf_longconv.data.text_files import START, Bookmark, open_text, read_lines, read_text

Record = tuple[str, dict[str, Any], Bookmark]  # its place, for messages; its fields; where it ends

_DEEPEST = 200
_TOO_DEEP = f"has JSON that is nested more than {_DEEPEST} levels deep"
_PARQUET_BUFFER = 2**20  # without one, a whole row group is read at once


def read_records(
    path: Path, encoding: str | None, start: Bookmark = START, choose: Callable[[list[str]], list[str]] = list
) -> Iterator[Record] | None:
    """None if the content is of another format. `choose` picks the columns that are worth reading."""
    if is_parquet(path):
        return _parquet(path, start.lines, choose)
    lines = filter(str.strip, read_lines(path, encoding))
    head = next(lines, "").strip()
    if not head:
        raise ValueError(f"{path} is empty")
    if re.match(r'\[\s*(\{|"[^"]*"\s*[,\]]\s*("|$)|\]?$)|\{$', head) or (
        head[0] == "{" and not start.offset and _is_whole(head, lines)
    ):
        return _json_document(path, encoding, start.lines)
    if plain_suffix(str(path)) in SUFFIXES or (head.startswith(">") and next(lines, "").strip().isalpha()):
        return _fasta(path, encoding, start)
    return _json_lines(path, encoding, start) if head.startswith("{") else None


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(path: Path, skipped: int, choose: Callable[[list[str]], list[str]]) -> Iterator[Record]:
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


def _is_whole(head: str, lines: Iterator[str]) -> bool:
    """Whether a line that could be the first of JSON Lines holds a whole table."""
    return bool(re.match(r'\{\s*"(?!messages|conversation)[^"]*":\s*(\[\s*)?\{', head)) and not any(lines)


def _json_document(path: Path, encoding: str | None, skipped: int) -> Iterator[Record]:
    """An array of objects or texts, which an object may wrap; or an object of columns, as pandas writes by default."""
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
        arrays = [own for own in rows.values() if isinstance(own, list) and own and isinstance(own[0], dict)]
        rows = arrays[0] if len(arrays) == 1 and "role" not in arrays[0][0] else [rows]
    return _numbered(path, ({"text": row} if isinstance(row, str) else row for row in rows[skipped:]), skipped)


def _numbered(path: Path, records: Iterator[Any], skipped: int) -> Iterator[Record]:
    for number, record in enumerate(records, skipped + 1):
        yield _checked(f"{path}, row {number}", record, Bookmark(lines=number))


def _json_lines(path: Path, encoding: str | None, start: Bookmark) -> Iterator[Record]:
    with open_text(path, encoding, start) as text:
        for line in filter(str.strip, text):
            place = f"{path}, line {text.lines + (not line.endswith(chr(10)))}"
            try:
                yield _checked(place, json.loads(line), text.bookmark())
            except json.JSONDecodeError as error:
                raise ValueError(
                    f"{place} is not a whole JSON object: {error.msg}. Save an object on each line, or an array of them"
                ) from None
            except RecursionError:
                raise ValueError(f"{place} {_TOO_DEEP}") from None


def _checked(place: str, record: Any, end: Bookmark) -> Record:
    if not isinstance(record, dict):
        raise ValueError(f"{place} is not a JSON object")
    level: list[Any] = [record]  # whatever takes a record apart or writes it out needs a call for each level
    for _ in range(_DEEPEST):
        values = (value for own in level for value in (own.values() if isinstance(own, dict) else own))
        if not (level := [value for value in values if isinstance(value, dict | list)]):
            return place, record, end
    raise ValueError(f"{place} {_TOO_DEEP}")


def _fasta(path: Path, encoding: str | None, start: Bookmark) -> Iterator[Record]:
    """A header's last field, after a space or a bar, is the label."""
    for header, sequence, line, end in fasta_records(path, encoding, start):
        label = re.split(r"[\s|]+", header)[-1]
        yield f"{path}, line {line}", {"id": re.split(r"\s", header)[0], "sequence": sequence, "label": label}, end
