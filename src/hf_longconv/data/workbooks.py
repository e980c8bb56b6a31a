"""Reads a workbook's largest sheet as CSV, and refuses a sheet that a stray cell has made huge."""

import functools
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from xml.parsers import expat

from hf_longconv.common.wording import some_quoted

_SMALL_SHEET, _MOST_CELLS_A_VALUE = 10**6, 50
_SHEET_FILES = re.compile(r"xl/worksheets/[^/]+\.xml|content\.xml")  # of Excel, and of OpenDocument
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")


@functools.lru_cache(1)  # a table is opened several times, to find its header
def largest_sheet(path: Path, _changed: int) -> bytes:
    """The sheet with the most rows, as the bytes of a CSV file. `_changed` is the file's time, a key for the cache."""
    import pandas  # both are imported late, so that `read_fasta` needs neither
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _scan_sheets(path)
        else:  # an .xls file, whose format is too small for the reader's own grid to matter
            book = CalamineWorkbook.from_path(str(path))
            for sheet in map(book.get_sheet_by_name, book.sheet_names):
                if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > _SMALL_SHEET:
                    values = sum(len(row) - row.count("") for row in sheet.iter_rows())
                    _check_extent(path, sheet.end[0] + 1, sheet.end[1] + 1, values)
        sheets = pandas.read_excel(path, None, header=None, dtype=object, na_filter=False, engine="calamine")
    except (CalamineError, expat.ExpatError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a whole workbook: {error}") from None
    name = max(sheets, key=lambda name: len(sheets[name]))
    if others := [other for other, sheet in sheets.items() if other != name and sheet.size]:
        message = f"only the sheet {name!r} of {path} is read, as it has the most rows; not {some_quoted(others)}"
        warnings.warn(message, stacklevel=1)
    return sheets[name].to_csv(header=False, index=False).encode("utf-8-sig")


def _check_extent(path: Path, rows: int, columns: int, values: int) -> None:
    if rows * columns > max(_SMALL_SHEET, _MOST_CELLS_A_VALUE * values):
        raise ValueError(
            f"{path} has a sheet of only {values:,} values that reaches row {rows:,} and column {columns:,}. "
            "Delete the stray cell that lies far from the table"
        )


def _scan_sheets(path: Path) -> None:
    """Measures each sheet in its XML, because the reader makes a whole grid before it tells a size."""
    with zipfile.ZipFile(path) as archive:
        for name in filter(_SHEET_FILES.fullmatch, archive.namelist()):
            parser, extent = expat.ParserCreate(), _Extent(path)
            parser.StartElementHandler = extent.visit
            with archive.open(name) as file:
                parser.ParseFile(file)
            extent.finish_sheet()


class _Extent:
    """Follows a sheet's elements, and keeps the furthest row and column that hold a value."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._row = self._column = self._last_row = self._last_column = self._values = 0

    def finish_sheet(self) -> None:
        """Raises if the sheet is huge and nearly empty, and starts counting afresh."""
        _check_extent(self._path, self._last_row, self._last_column, self._values)
        self._row = self._last_row = self._last_column = self._values = 0

    def visit(self, tag: str, attributes: dict[str, str]) -> None:
        """Takes note of one XML element: Excel's `row`, `c`, `v` and `is`, or OpenDocument's `table` and its parts."""
        match tag.rpartition(":")[2]:
            case "row":
                self._row, self._column = int(attributes.get("r", self._row + 1)), 0
            case "c" if address := _ADDRESS.fullmatch(attributes.get("r", "")):
                self._row = int(address[2])
                self._column = functools.reduce(lambda total, letter: 26 * total + ord(letter) - 64, address[1], 0)
            case "c":
                self._column += 1
            case "v" | "is":
                self._count_value()
            case "table":
                self.finish_sheet()
            case "table-row":
                self._row, self._column = self._row + int(attributes.get("table:number-rows-repeated", 1)), 0
            case "table-cell" | "covered-table-cell":
                self._column += int(attributes.get("table:number-columns-repeated", 1))
                if "office:value-type" in attributes:
                    self._count_value()

    def _count_value(self) -> None:
        self._values += 1
        self._last_row, self._last_column = max(self._last_row, self._row), max(self._last_column, self._column)
