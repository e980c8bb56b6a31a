"""Finds the delimiter, the header and the wanted columns of a CSV or TSV file of texts."""

import collections
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.text_files import Bookmark, open_text, read_lines

_WHOLE_FIELD = re.compile(r'"(?:[^"]|"")*"(?=\t|$)|[^\t\n]+')  # a quoted one may hold tabs
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES, _SAMPLE_LINES = 20, 1000
_LONGEST_HEADER = 2**20  # characters
_OTHER_NAMES = {"text": ("sequence", "messages", "conversations", "conversation")}

csv.field_size_limit(2**31 - 1)  # the default is shorter than a long document


def find_columns(names: Sequence[str], columns: Sequence[str], place: str) -> list[int]:
    """The index among `names` of each of `columns`, in any letter case. `place` is for the error."""
    found = _matches(names, columns)
    for column, matches in zip(columns, found, strict=True):
        if len(matches) != 1:
            problem = "more than one column" if matches else "no column"
            raise ValueError(f"{place} has {problem} named {column!r}. Its columns are {some_quoted(names)}")
    return [index for (index,) in found]


def _matches(names: Sequence[str], columns: Sequence[str]) -> list[list[int]]:
    indices = collections.defaultdict(list)
    for index, name in enumerate(names):
        indices[_plain(name)].append(index)
    spellings = ((wanted, *_OTHER_NAMES.get(wanted, ())) for wanted in map(_plain, columns))
    return [next((indices[name] for name in own if name in indices), []) for own in spellings]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).casefold()


def split_fields(lines: Iterable[str], delimiter: str, **dialect: Any) -> Any:
    dialect.setdefault("skipinitialspace", True)
    return csv.reader(lines, delimiter=delimiter, **dialect)


def read_delimited(
    path: Path, columns: Sequence[str], encoding: str | None, start: Bookmark, whole: bool
) -> Iterator[tuple[str, dict[str, Any], Bookmark]]:
    skipped, header, delimiter, names = _find_header(path, columns, encoding)
    try:
        places = find_columns(names, columns, str(path))
    except ValueError as error:
        raise ValueError(f"{error}. If it has no header, name columns by number: `--text_column_name 2`") from None
    # Spreadsheets quote a TSV file's fields, and most programs do not. If every line is a whole row, and some quotes
    # do not enclose their field, then quotes are text.
    lines = itertools.islice(read_lines(path, encoding), skipped, None)
    quoting = csv.QUOTE_NONE if delimiter == "\t" and _has_quotes_as_text(lines, max(places) + 1) else csv.QUOTE_MINIMAL
    # A field's first spaces are text, unless the header shows that they only follow each delimiter.
    dialect = {"quoting": quoting, "strict": True, "skipinitialspace": f"{delimiter} " in header}
    firsts = {name: at for at, name in reversed(list(enumerate(names)))}
    keys = {
        at: name if firsts[name] == at else f"{name}.{at}" for at, name in enumerate(names) if whole or at in places
    }
    # R quotes every name and every text, and leaves a missing value bare.
    marks_gaps = len(columns) > 1 and f'"{names[places[-1]]}"' in header
    quoted_na = re.compile(rf'(^|[{delimiter}]) *"NA"([{delimiter}]|$)')

    with open_text(path, encoding, start) as text:
        lines, before = itertools.islice(text, 0 if start.offset else skipped, None), start.lines or skipped
        try:
            for fields in split_fields(lines, delimiter, **dialect):
                place, before = f"{path}, line {before + 1}", text.lines
                is_filler = not any(map(str.strip, fields)) or (header and fields == names)  # as in joined files
                # In a table of one column, either may be a text, which a caller who wants every row must get.
                if is_filler and not (whole and len(fields) == len(names) == 1):
                    continue
                if len(fields) <= max(places) or any(map(str.strip, fields[len(names) :])):
                    raise ValueError(
                        f"{place} has {len(fields)} fields, and the header {len(names)}. "
                        f"A text that holds {delimiter!r} must be in double quotes"
                    )
                if marks_gaps and fields[places[-1]] == "NA" and not quoted_na.search(text.latest):
                    raise ValueError(f"{place} has no label, but R's bare NA. Delete the row, or quote NA if a class")
                yield place, {key: fields[index] for index, key in keys.items() if index < len(fields)}, text.bookmark()
        except csv.Error as error:
            raise ValueError(f"{path}, line {before + 1}: a quote is not closed or doubled ({error})") from None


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


def _find_header(path: Path, columns: Sequence[str], encoding: str | None) -> tuple[int, str, str, list[str]]:
    """How many lines precede the data; the header's line, if there is one; the delimiter; and the names."""

    def count_leading(pattern: str) -> int:
        return sum(1 for _ in itertools.takewhile(re.compile(pattern).match, read_lines(path, encoding)))

    comments = count_leading(r"#|\s*$")
    lines = [
        line[:_LONGEST_HEADER] for line in itertools.islice(read_lines(path, encoding), comments + _MOST_TITLE_LINES)
    ]
    usual = "\t" if ".tsv" in path.name.lower() else ","

    def found(names: list[str]) -> int:
        return sum(map(bool, _matches(names, columns)))

    def rank(header: tuple[int, str, str, list[str]]) -> tuple[int, ...]:
        number, _, delimiter, names = header
        return found(names), number > comments, -number * found(names), len(names) > 1, -number, delimiter == usual

    candidates = [
        (number, line, delimiter, next(split_fields([spelling], delimiter)))
        for number, line in enumerate(lines, 1)
        for spelling in dict.fromkeys([line, line.lstrip("# ")])
        for delimiter in _DELIMITERS
    ]
    best = max(candidates, key=rank)
    if found(best[3]) < len(columns):
        comments = count_leading(r"#(?!\w)[^\t]*$|\s*$")  # a text may start with a hashtag
        lines = list(itertools.islice(read_lines(path, encoding), comments, comments + _SAMPLE_LINES))
        delimiter, rows = _rows_without_header(lines)
        if names := _names_without_header(rows, columns):
            return comments, "", delimiter, names
    return best


def _rows_without_header(lines: list[str]) -> tuple[str, list[list[str]]]:
    """The delimiter that gives all rows as many fields, and those rows. A wrong one leaves quotes in the fields."""
    readings = []
    for delimiter in "\t;|,":  # the likelier in a text, the later
        dialect = {"quoting": csv.QUOTE_NONE} if delimiter == "\t" and _has_quotes_as_text(lines, 2) else {}
        rows = [row for row in split_fields(lines, delimiter, **dialect) if any(row)]
        rows = rows[:-1] if len(lines) == _SAMPLE_LINES else rows  # the sample may end amid a row
        if len(widths := set(map(len, rows))) == 1 and widths != {1}:
            readings.append((delimiter, rows if any(row[-1] for row in rows) else [row[:-1] for row in rows]))
    single = [[line] for line in lines if line.strip()]
    return min(readings, key=lambda each: each[0] != "\t" and str(each[1]).count('"'), default=(",", single))


def _names_without_header(rows: list[list[str]], columns: Sequence[str]) -> list[str] | None:
    """Numbers, if the user names columns so. Of two columns, the one of few values is the label."""
    width = len(rows[0]) if rows else 0
    if all(column.isdecimal() and 0 < int(column) <= width for column in columns):
        return [str(number + 1) for number in range(width)]
    if list(columns) not in (["text", "label"], ["text"]) or width != 2 or rows[0] == ["0", "1"]:  # pandas' names
        return None
    labels, texts = sorted(zip(*rows, strict=True), key=lambda cells: (len(set(cells)), sum(map(len, cells))))
    is_data = any(label == labels[0] and text != texts[0] for label, text in zip(labels, texts, strict=True))
    names = ["label", "text"] if labels[0] == rows[0][0] else ["text", "label"]
    return names if is_data and 2 * len(set(labels)) <= len(rows) else None
