"""Writes CSV files whose texts a spreadsheet shows as they are."""

import csv
import json
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

# The start of a text that a spreadsheet would run as a formula. A signed number is not one.
_FORMULA = re.compile(r"(?![+-]?[\d.,]*\d([eE][+-]?\d+)?$)[=+\-@\t\r]")


def write_csv(records: Iterable[dict[str, Any]], path: Path, delimiter: str = ",") -> None:
    """Writes `records` to `path`. The columns are those of the first record, and then any that later ones bring.

    A text that a spreadsheet would run as a formula gets a leading apostrophe. A file that is not all ASCII gets a
    byte-order mark, so that a spreadsheet reads it as UTF-8.
    """
    names: dict[str, None] = {}
    is_ascii = True
    # The rows wait in a temporary file, because the header and the encoding depend on all of them.
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="", dir=path.parent) as body:
        for record in records:
            names |= dict.fromkeys(record)
            cells = [cell_of(record.get(name)) for name in names]
            is_ascii = is_ascii and all(map(str.isascii, cells))
            body.write(json.dumps(cells) + "\n")
        body.seek(0)
        encoding = "utf-8" if is_ascii and all(map(str.isascii, names)) else "utf-8-sig"
        with path.open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, delimiter=delimiter)
            writer.writerow(map(cell_of, names))
            writer.writerows(cells + [""] * (len(names) - len(cells)) for cells in map(json.loads, body))


def cell_of(value: Any) -> str:
    """Spells a value so that a spreadsheet shows it as it is."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    text = "" if value is None else str(value)
    return f"'{text}" if isinstance(value, str) and _FORMULA.match(text) else text
