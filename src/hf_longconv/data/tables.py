"""Reads named columns from a table of any format, a row at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv.common.wording import some_quoted
from hf_longconv.data import sequence_files
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.delimited import find_columns, read_delimited
from hf_longconv.data.fasttext import is_fasttext
from hf_longconv.data.other_kinds import refuse_other_kind
from hf_longconv.data.records import PlacedRecord, is_parquet, read_records
from hf_longconv.data.text_files import START, Bookmark, read_top

TABLE_SUFFIXES: tuple[str, ...] = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".ods")
TABLE_SUFFIXES += sequence_files.SUFFIXES


class Row(NamedTuple):
    """One row of a table: the `values` of the wanted columns, and a bookmark at its `end`."""

    place: str  # the file and the line, for messages
    values: list[Any]
    end: Bookmark = START
    record: Any = None  # all its columns, if they were asked for


class Conversation(str):
    """The text of a chat, with a line `role: content` for each turn."""


def is_table(path: Path, encoding: str | None = None) -> bool:
    """Whether a file is named as a table, or is Parquet, sequences or fastText's format under any name."""
    if plain_suffix(str(path)) in TABLE_SUFFIXES or is_parquet(path):
        return True
    top = read_top(path, encoding)
    return sequence_files.sequence_reader(str(path), top) is not None or is_fasttext(path, top)


def read_table(
    path: Path, columns: Sequence[str], encoding: str | None = None, start: Bookmark = START, whole: bool = False
) -> Iterator[Row]:
    """Yields the values of `columns` in each row from `start` on. With `whole`, a row's `record` has every column.

    The content tells the format. Names match in any letter case, and blank rows are skipped.
    """

    def names_in_file(names: list[str], place: str = str(path)) -> list[str]:
        """The wanted columns, spelled as they are among `names`."""
        return [names[index] for index in find_columns(names, columns, place)]

    records = read_records(path, encoding, start, list if whole else names_in_file)
    records = records or _delimited(path, columns, encoding, start, whole)
    for place, record, end in records:
        names = names_in_file(list(record), place)
        if columns[0] == "text" and names[0].lower() in ("sequence", "seq") and str(record[names[0]]).isdecimal():
            raise ValueError(
                f"{place} has no column named 'text', and its {names[0]!r} is a number; pass --text_column_name"
            )
        yield Row(place, [record[name] for name in names], end, record)


def _delimited(
    path: Path, columns: Sequence[str], encoding: str | None, start: Bookmark, whole: bool
) -> Iterator[PlacedRecord]:
    """Reads CSV or TSV. If that fails because the file is of another kind, the error names that kind."""
    try:
        yield from read_delimited(path, columns, encoding, start, whole)
    except ValueError:
        refuse_other_kind(path, encoding)
        raise


def text_of(value: object, place: str) -> str:
    """Reads a cell as text. A number is spelled out, and a list of chat turns becomes a `Conversation`."""
    if isinstance(value, list) and value and all(isinstance(turn, dict) for turn in value):
        value = Conversation("\n".join(_turn(turn, place) for turn in value))
    if not isinstance(value, str | int | float) or value != value:
        raise ValueError(f"{place} has no text")
    try:
        str(value).encode()
    except UnicodeEncodeError:
        raise ValueError(f"{place} has half of a surrogate pair, as when an emoji is cut in two") from None
    return value if isinstance(value, str) else str(value)


def _turn(turn: dict[str, Any], place: str) -> str:
    """Writes one turn of a chat, in OpenAI's format or ShareGPT's, as `role: content`."""
    role, content = turn.get("role") or turn.get("from"), turn.get("content", turn.get("value"))
    if not role:
        raise ValueError(f"{place} has a turn with no `role`")
    if isinstance(content, list):
        content = "\n".join(text_of(part.get("text") if isinstance(part, dict) else part, place) for part in content)
    calls = turn.get("tool_calls") or turn.get("function_call")
    return f"{role}: {text_of(content or '', place)}{calls}" if calls else f"{role}: {text_of(content, place)}"


def describe_columns(path: Path, columns: Sequence[str], encoding: str | None, has_label: bool = False) -> str:
    """Says which of a table's columns are read as `columns`, the last perhaps as the label, and names the others."""
    names = list(next(read_table(path, columns, encoding, whole=True), Row("", [], record=columns)).record)
    read = [names[index] for index in find_columns(names, columns, str(path))]
    label = f"the label from column {names.index(read[-1]) + 1}, {read[-1]!r}, and " * has_label
    return f"{label}the input from {some_quoted(read[: len(columns) - has_label])}{left_out_columns(names, read)}"


def left_out_columns(names: Sequence[str], read: Sequence[str]) -> str:
    """The end of a sentence, which lists the `names` that are not `read`."""
    wanted = set(read)
    others = [name for name in names if name not in wanted]
    return f". Left out: {some_quoted(others, 100)}" if others else ""
