"""Reads a cell of any table as a number, a date or a gap. All readers parse their numbers here."""

import collections
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy

Key = TypeVar("Key")

_ENOUGH_CELLS = 200  # that show a decimal mark
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", ":"}
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+(?!\d)")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?=\{decimal}?\d)(\d*|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+)(\{decimal}\d*)?([eE][+-]?\d+)?"
    )
    for decimal, thousands in (".,", ",.")
}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?(\d+[-/.:] ?\w+[-/.:]? ?\d|(\d+[a-z]*\W+)?{_MONTH}\W+\d)", re.IGNORECASE
)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds a usual mark of a gap such as `NA` or `-`."""
    return cell.lower() in _MISSING or not cell.strip("-.?*")


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either a point or a comma as its decimal mark."""
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBERS.values())


def is_date(cell: str) -> bool:
    """Whether a cell starts like a date or a time of day."""
    return bool(_DATE_LIKE.match(cell))


def _tidy(cell: str) -> str:
    """Makes a minus sign plain, and removes the spaces or apostrophes that group thousands."""
    cell = cell.replace("\u2212", "-")
    whole = _SPACED_THOUSANDS.match(cell)
    return re.sub(r"[^\d+-]", "", whole[0]) + cell[whole.end() :] if whole else cell


def counts_on(cells: Sequence[str]) -> bool:
    """Whether these are whole numbers that mostly go up by one, or down, as steps, years and `20210301` do."""
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 15 for cell in cells):
        return False
    steps = numpy.diff(list(map(int, cells)))
    steps = steps % 100 if max(map(len, cells)) == 2 and abs(steps).max() > 90 else steps  # 99, then 00
    if all(len(cell) > 5 and cell[:2] in ("19", "20") for cell in cells):
        return bool(abs(numpy.sign(steps).mean()) == 1 and numpy.isin(abs(steps), (1, 7, 100)).mean() > 0.5)
    usual = (numpy.median(steps),) if min(map(len, cells)) > 3 else (1, -1, 99)  # decades, or seconds since 1970
    return bool(steps.all() and max((steps == step).mean() for step in usual) >= 0.75)


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def as_number(cell: Any, marks: str = ".,") -> float | None:
    """A cell's number, by the first of the decimal `marks` that fits. NaN if it is missing, and else None."""
    if not isinstance(cell, str):
        try:
            return math.nan if cell is None else float(cell)
        except (TypeError, ValueError, OverflowError):
            return None
    cell = _tidy(cell.strip())
    for mark in marks:
        if _NUMBERS[mark].fullmatch(cell):
            return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
    return math.nan if is_missing(cell) else None


def numbers_of(cells: Sequence[Any], place: str, mark: str = ".") -> numpy.ndarray:
    """Reads numbers, or their spellings with the decimal `mark`, with NaN for a missing one."""
    try:
        if mark == "." and (values := numpy.array(cells, float)).ndim == 1:  # far quicker
            return values
    except (TypeError, ValueError, OverflowError):
        pass
    numbers = [as_number(cell, mark) for cell in cells]
    if None in numbers:
        raise ValueError(f"{place} has {str(cells[numbers.index(None)])[:40]!r} where a number should be")
    return numpy.array(numbers)


def decimal_mark(
    cells: Iterable[tuple[Key, str]], delimiter: str, place: Callable[[Key], str], usual: str | None = None
) -> str:
    """The decimal mark that most of a table's cells show. Each comes with a key, which `place` turns into words.

    `1,234` shows none. If no other cell does, it raises, unless that sign is the `usual` mark or a convention says so.
    """
    undecided, has_whole = dict[str, Key](), False

    def shown() -> Iterable[str]:
        """The mark of each cell that only one fits."""
        nonlocal has_whole
        for key, cell in cells:
            has_whole |= cell.isdecimal()
            if "." in cell or "," in cell:
                fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(_tidy(cell))]
                if len(fitting) == 2:
                    undecided.setdefault("." if "." in cell else ",", key)
                yield from fitting if len(fitting) == 1 else ()

    if votes := collections.Counter(itertools.islice(shown(), _ENOUGH_CELLS)):
        return max(".,", key=votes.__getitem__)
    if undecided.keys() == {usual}:
        return str(usual)
    if undecided.keys() == {","} and delimiter == ";" and not has_whole:
        warnings.warn(f"{place(undecided[','])} is read with a decimal comma; --decimal settles that", stacklevel=1)
        return ","
    # A point may mark thousands where semicolons are usual, or beside numbers too small to have one.
    doubtful = ".," if delimiter == ";" or (has_whole and delimiter not in ", ") else ","
    if keys := [key for mark, key in undecided.items() if mark in doubtful]:
        raise ValueError(f"{place(keys[0])} may have decimals or thousands; pass `--decimal .` or `--decimal ,`")
    return "."
