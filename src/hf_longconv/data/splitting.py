"""Finds the delimiter of a table of text, and splits its lines into cells. All readers split their tables here."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv.data.cells import counts_on, is_missing, is_number, is_value
from hf_longconv.data.text_files import read_lines

DELIMITERS = "\t;|,"  # a tie goes to the earlier one, which is rarer inside a cell
_SAMPLED_LINES, _MOST_DIGIT_GROUPS = 50, 4
_WHOLE_FIELD = re.compile(r'"(?:[^"]|"")*"(?=\t|$)|[^\t\n]+')  # a quoted one may hold tabs
_COMMENT = re.compile(r"#(?!\d|N/A|[A-Z/0]+[!?])|\s*$")  # not a rank, or a spreadsheet's error
_HASH_IN_LABEL = re.compile(r"#(?! )\w*([,;\t| ]+[-+.\d][-+.\de]*){4}")  # a row such as `#a,1,2,3,4`
_LATER_COMMENT = re.compile(r" *#([\s,;|]|$)")
_DATE_AND_CLOCK = re.compile(r"(\S*\d[-/.]\d\S*) (\d\d?:\d\d\S*)")

csv.field_size_limit(2**31 - 1)  # the default is shorter than a long document


class Cells(NamedTuple):
    """A row's cells, and the line on which it starts."""

    line: int
    cells: list[str]


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, however it is quoted."""
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def split_rows(lines: Iterable[str], delimiter: str, path: Path, before: int = 0, **dialect: Any) -> Iterator[Cells]:
    """Yields the rows of `lines`, which follow the first `before` lines of `path`. `dialect` is that of `csv`."""
    reader, line = csv.reader(lines, delimiter=delimiter, strict=True, **dialect), before + 1
    try:
        for cells in reader:
            yield Cells(line, cells)
            line = before + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: a quote is not closed or doubled ({error})") from None


def sampled_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """The rows of a file's first `lines` that are not blank, if `delimiter` were theirs."""
    quoting = quoting_of(lines, delimiter, 2)
    return list(filter(any, csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)))


def find_delimiter(lines: list[str], may_have_titles: bool = False) -> str | None:
    """Finds a delimiter that splits most of a file's first `lines`.

    Of several, one wins that gives rows of one width, or of numbers; next a tab; and then the one that leaves the
    fewest quotes in the cells, as a wrong one leaves some.
    """
    ranks = {}
    for delimiter in DELIMITERS:
        rows = sampled_rows(lines, delimiter)
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            data = rows[len(rows) // 2 * may_have_titles :]
            data = data[:-1] or data if len(lines) >= _SAMPLED_LINES else data  # the sample may end amid a row
            cells = [cell.strip() for row in data for cell in row[:_SAMPLED_LINES]]
            fits = len(set(map(len, data))) == 1 or 3 * sum(map(is_value, cells)) > 2 * len(cells)
            ranks[delimiter] = fits, delimiter == "\t", -str(rows).count('"')
    return max(ranks, key=ranks.__getitem__, default=None)


def quoting_of(lines: Iterable[str], delimiter: str, fewest_fields: int) -> Any:
    """How a file's quotes are read, as a constant of `csv`. Spreadsheets quote TSV, and most programs do not.

    So in TSV they are text if every line is a whole row, and some quotes do not enclose their field.
    """
    has_stray_quote = False
    for line in lines if delimiter == "\t" else ():
        if line.strip() and line.count("\t") + 1 < fewest_fields:
            return csv.QUOTE_MINIMAL
        if not has_stray_quote:
            has_stray_quote = any('"' in field and not _is_quoted(field) for field in _WHOLE_FIELD.findall(line))
    return csv.QUOTE_NONE if has_stray_quote else csv.QUOTE_MINIMAL


def _is_quoted(field: str) -> bool:
    return len(field) > 1 and field[0] == field[-1] == '"' and '"' not in field[1:-1].replace('""', "")


class NumberRows:
    """The rows of a table that is mostly numbers, read as they are needed. Spaces may separate its columns.

    Comments and blank lines are left out. `last_comments` are the two above the rows: one may be the header, as numpy
    writes it, and units may follow that.
    """

    def __init__(self, path: Path, encoding: str | None, decimal: str | None) -> None:
        self._path, self._encoding = path, encoding
        top = list(itertools.takewhile(_COMMENT.match, read_lines(path, encoding)))
        while top and (_HASH_IN_LABEL.match(top[-1]) or (not top[-1].strip() and any(map(_HASH_IN_LABEL.match, top)))):
            top.pop()
        self._skipped = len(top)
        comments = {number: line for number, line in list(enumerate(top, 1))[-2:] if line.strip()}
        sample = [line.strip("\n ") for line in itertools.islice(filter(str.strip, self._lines()), _SAMPLED_LINES)]
        if not any(line.strip(DELIMITERS) for line in sample):
            raise ValueError(f"{path} is empty, but for any comments")
        found = find_delimiter(sample, may_have_titles=True)
        self.delimiter = _between_numbers(sample, found == ",", decimal) if found in (None, ",") else str(found)
        if self.delimiter == " ":
            comments = {number: " ".join(line.lstrip("#").split()) for number, line in comments.items()}
        widths = [len(line.split()) for line in (*list(comments.values())[-1:], sample[0], sample[-1])]
        self._joins_clocks = min(widths) < widths[-1]  # a date and its clock have one name
        split = ((number, split_line(line, self.delimiter)) for number, line in comments.items())
        self.last_comments = [Cells(number, [cell.strip() for cell in cells]) for number, cells in split]

    def __iter__(self) -> Iterator[Cells]:
        lines = map(self._tidied, self._lines())
        for line, cells in split_rows(lines, self.delimiter, self._path, self._skipped, skipinitialspace=True):
            if cells:
                yield Cells(line, [cell.strip() for cell in cells])

    def _lines(self) -> Iterator[str]:
        return itertools.islice(read_lines(self._path, self._encoding), self._skipped, None)

    def _tidied(self, line: str) -> str:
        if not line.strip(" \n") or (_LATER_COMMENT.match(line) and not _HASH_IN_LABEL.match(line)):
            return ""
        if self.delimiter != " ":
            return line
        line = " ".join(line.split())
        return _DATE_AND_CLOCK.sub(r'"\1 \2"', line) if self._joins_clocks else line


def _between_numbers(sample: list[str], has_commas: bool, decimal: str | None) -> str:
    """Tells whether commas or spaces part the columns, as both occur in numbers too. A lone column gets a tab."""
    later = sample[len(sample) // 2 :]
    if all(is_number(line) and len(re.split("[ ,]", line)) <= _MOST_DIGIT_GROUPS for line in later):
        # `1980,300` and `12 300` may each be one number or two. A header tells, or else a first column that counts.
        mark = " " if all(" " in line for line in later) else ","
        header = [line.split(mark) for line in sample if not (is_number(line) or is_missing(line))][-1:]
        firsts = [line.partition(mark)[0] for line in sample if is_number(line)]
        is_pair = all(line.count(mark) == 1 for line in later)
        is_named = header and len(header[0]) == 2 and mark == ","
        is_counted = counts_on(firsts) and decimal != mark and (not header or len(header[0]) > 1 or len(firsts[0]) > 3)
        return mark if (is_pair and is_counted) or (is_named and any(mark in line for line in later)) else "\t"

    def is_spaced(words: list[str]) -> bool:
        """Whether the words of a line look like its cells."""
        numbers = [is_number(word) or is_missing(word) for word in words[1:]]
        if has_commas:  # they must all be decimal marks, or spaces would cut `Q1 2020,300` in the wrong place
            return bool(numbers) and all(numbers) and "," not in words[0] and is_value(words[0])
        return any(numbers[-1:]) or len(words) > 2

    return " " if all(is_spaced(line.split()) for line in later) else "," if has_commas else "\t"
