"""Finds the header and the wanted columns of a CSV or TSV file of texts."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.splitting import DELIMITERS, find_delimiter, quoting_of, sampled_rows, split_line, split_rows
from hf_longconv.data.text_files import Bookmark, open_text, read_lines

_MOST_TITLE_LINES, _SAMPLE_LINES = 20, 1000
_LONGEST_HEADER = 2**20  # characters
_OTHER_NAMES = {"text": ("sequence", "messages", "conversations", "conversation", "seq")}


def find_columns(names: Sequence[str], columns: Sequence[str], place: str) -> list[int]:
    """The index among `names` of each of `columns`, in any letter case. `place` is for the error."""
    matches_by_column = _matches(names, columns)
    for column, matches in zip(columns, matches_by_column, strict=True):
        if len(matches) != 1:
            problem = "more than one column" if matches else "no column"
            raise ValueError(f"{place} has {problem} named {column!r}. Its columns are {some_quoted(names)}")
    return [index for (index,) in matches_by_column]


def _matches(names: Sequence[str], columns: Sequence[str]) -> list[list[int]]:
    """For each of `columns`, the indices of the `names` that match it, or else that match one of its synonyms."""
    indices = collections.defaultdict(list)
    for index, name in enumerate(names):
        indices[_plain(name)].append(index)
    accepted = ((wanted, *_OTHER_NAMES.get(wanted, ())) for wanted in map(_plain, columns))
    return [next((indices[name] for name in synonyms if name in indices), []) for synonyms in accepted]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def read_delimited(
    path: Path, columns: Sequence[str], encoding: str | None, start: Bookmark, whole: bool
) -> Iterator[tuple[str, dict[str, Any], Bookmark]]:
    """Yields each row from `start` on: its place for messages, its fields by name, and a bookmark after it.

    The fields are those of `columns`, or all with `whole`. A name that repeats gets its index as a suffix.
    """
    skipped, header, delimiter, names = _find_header(path, columns, encoding)
    try:
        wanted = find_columns(names, columns, str(path))
    except ValueError as error:
        raise ValueError(f"{error}. If it has no header, name columns by number: `--text_column_name 2`") from None
    lines = itertools.islice(read_lines(path, encoding), skipped, None)
    quoting = quoting_of(lines, delimiter, max(wanted) + 1)
    # A field's first spaces are text, unless the header shows that they only follow each delimiter.
    dialect: dict[str, Any] = {"quoting": quoting, "skipinitialspace": f"{delimiter} " in header}
    first_index = {name: index for index, name in reversed(list(enumerate(names)))}
    distinct_names = [name if first_index[name] == index else f"{name}.{index}" for index, name in enumerate(names)]
    keys = {index: name for index, name in enumerate(distinct_names) if whole or index in wanted}
    # R quotes every name and every text, and leaves a missing value bare.
    marks_gaps = len(columns) > 1 and f'"{names[wanted[-1]]}"' in header
    quoted_na = re.compile(rf'(^|[{delimiter}]) *"NA"([{delimiter}]|$)')

    with open_text(path, encoding, start) as text:
        lines, lines_read = itertools.islice(text, 0 if start.offset else skipped, None), start.lines or skipped
        for line, fields in split_rows(lines, delimiter, path, lines_read, **dialect):
            place = f"{path}, line {line}"
            is_filler = not any(map(str.strip, fields)) or (header and fields == names)  # as in joined files
            # In a table of one column, either may be a text, which a caller who wants every row must get.
            if is_filler and not (whole and len(fields) == len(names) == 1):
                continue
            if len(fields) <= max(wanted) or any(map(str.strip, fields[len(names) :])):
                raise ValueError(
                    f"{place} has {len(fields)} fields, and the header {len(names)}. "
                    f"A text that holds {delimiter!r} must be in double quotes"
                )
            if marks_gaps and fields[wanted[-1]] == "NA" and not quoted_na.search(text.latest):
                raise ValueError(f"{place} has no label, but R's bare NA. Delete the row, or quote NA if a class")
            yield place, {key: fields[index] for index, key in keys.items() if index < len(fields)}, text.bookmark()


class _Header(NamedTuple):
    lines_before_data: int  # the header, if there is one, is the last of them
    line: str  # empty if the file has no header
    delimiter: str
    names: list[str]


class _Rank(NamedTuple):
    """How likely a line, split in one way, is the header. The fields are compared in this order, and more is better."""

    wanted_columns: int
    follows_comments: bool
    earliness_of_match: int  # among lines that name some of the wanted columns, the first wins
    has_several_columns: bool
    earliness: int
    has_usual_delimiter: bool


def _find_header(path: Path, columns: Sequence[str], encoding: str | None) -> _Header:
    """Picks the line and the delimiter that name the most of `columns`, or names a headerless file's columns."""

    def count_leading(pattern: str) -> int:
        """How many lines at the top of the file match `pattern`."""
        return sum(1 for _ in itertools.takewhile(re.compile(pattern).match, read_lines(path, encoding)))

    comments = count_leading(r"#|\s*$")
    top = itertools.islice(read_lines(path, encoding), comments + _MOST_TITLE_LINES)
    lines = [line[:_LONGEST_HEADER] for line in top]
    usual = "\t" if ".tsv" in path.name.lower() else ","

    def rank(header: _Header) -> _Rank:
        """Scores one candidate."""
        number, _, delimiter, names = header
        matched = sum(map(bool, _matches(names, columns)))
        return _Rank(matched, number > comments, -number * matched, len(names) > 1, -number, delimiter == usual)

    candidates = [
        _Header(number, line, delimiter, split_line(spelling, delimiter))
        for number, line in enumerate(lines, 1)
        for spelling in dict.fromkeys([line, line.lstrip("# ")])
        for delimiter in reversed(DELIMITERS)
    ]
    best = max(candidates, key=rank)
    if rank(best).wanted_columns < len(columns):
        comments = count_leading(r"#(?!\w)[^\t]*$|\s*$")  # a text may start with a hashtag
        lines = list(itertools.islice(read_lines(path, encoding), comments, comments + _SAMPLE_LINES))
        delimiter, rows = _rows_without_header(lines)
        if names := _names_without_header(rows, columns):
            return _Header(comments, "", delimiter, names)
    return best


def _rows_without_header(lines: list[str]) -> tuple[str, list[list[str]]]:
    """Returns the delimiter and the rows. Unless all have the same number of fields, each line is one field."""
    delimiter = find_delimiter(lines) or ","
    rows = sampled_rows(lines, delimiter)
    rows = rows[:-1] if len(lines) == _SAMPLE_LINES else rows  # the sample may end amid a row
    if len(set(map(len, rows))) != 1:
        return ",", [[line] for line in lines if line.strip()]
    return delimiter, rows if any(row[-1] for row in rows) else [row[:-1] for row in rows]


def _names_without_header(rows: list[list[str]], columns: Sequence[str]) -> list[str] | None:
    """Names the columns of a file with no header, or returns None if its first row may be a header after all.

    The names are numbers if the user names columns so. Otherwise, of two columns, the one with few distinct values is
    the label, and the other the text.
    """
    width = len(rows[0]) if rows else 0
    if all(column.isdecimal() and 0 < int(column) <= width for column in columns):
        return [str(number + 1) for number in range(width)]
    if list(columns) not in (["text", "label"], ["text"]) or width != 2 or rows[0] == ["0", "1"]:  # pandas' names
        return None
    labels, texts = sorted(zip(*rows, strict=True), key=lambda cells: (len(set(cells)), sum(map(len, cells))))
    is_data = any(label == labels[0] and text != texts[0] for label, text in zip(labels, texts, strict=True))
    names = ["label", "text"] if labels[0] == rows[0][0] else ["text", "label"]
    return names if is_data and 2 * len(set(labels)) <= len(rows) else None
