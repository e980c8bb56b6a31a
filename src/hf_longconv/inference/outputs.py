"""Writes results as they come, into a file that appears only when it is complete."""

import contextlib
import itertools
import json
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy
from numpy.lib import format as npy

from hf_longconv.common.csv_output import write_csv
from hf_longconv.common.whole_files import naming_failure, refuse_to_replace, replacing, scratch_folder

OutputRow = dict[str, Any]  # one row of a table


class BedRows(Iterable[OutputRow]):
    """Rows whose columns are those of BED. There may be none."""

    def __init__(self, rows: Iterator[OutputRow]) -> None:
        self._rows = rows

    def __iter__(self) -> Iterator[OutputRow]:
        return self._rows


@contextlib.contextmanager
def writing(output: Path | None, inputs: Iterable[Path]) -> Iterator[Path]:
    """Yields a file to fill, which then becomes `output`, or is printed."""
    if output is None:
        with scratch_folder(None) as scratch, naming_failure(partial := scratch / "output"):
            yield partial
            with partial.open(encoding="utf-8-sig", newline="") as text:
                shutil.copyfileobj(text, sys.stdout)
        return
    if output.is_dir():
        raise FileExistsError(f"{output} is a folder; choose another --output")
    refuse_to_replace([output], inputs, "--output")
    output.parent.mkdir(parents=True, exist_ok=True)
    with replacing(output) as partial:
        yield partial


def with_columns(record: OutputRow, new: OutputRow) -> OutputRow:
    """Returns `record` with the `new` columns appended. Raises if it has one of them already."""
    if taken := new.keys() & record.keys():
        raise ValueError(f"the file has a column named {min(taken)!r} already; rename it")
    return record | new


def short(number: float) -> float:
    """Rounds to the digits that float32 has."""
    return float(str(numpy.float32(number)))


def check_suffix(output: Path | None, suffixes: Sequence[str]) -> None:
    """Raises unless `output` is named for one of these formats."""
    if output is not None and output.suffix.lower() not in suffixes:
        raise ValueError(f"--output must end in {' or '.join(suffixes)}, got {output}")


def write_table(records: Iterable[dict[str, Any]], path: Path, output: Path | None) -> None:
    """Writes records into `path`, in the format that `output` is named for."""
    is_bed = isinstance(records, BedRows)
    suffix = output.suffix.lower() if output else ".bed" if is_bed else ".csv"
    if suffix == ".bed" and not is_bed:
        raise ValueError(f"only a tagger of DNA writes BED, so --output must end in .csv, .tsv or .jsonl, got {output}")
    records = records if is_bed else _not_empty(records)
    if suffix in (".csv", ".tsv"):
        return write_csv(records, path, "\t" if suffix == ".tsv" else ",")
    with path.open("w", encoding="utf-8") as file:
        if suffix == ".bed":
            file.writelines("\t".join(map(str, record.values())) + "\n" for record in records)
        else:
            file.writelines(json.dumps(record, ensure_ascii=False, default=str) + "\n" for record in records)


def write_array(vectors: Iterable[Any], path: Path) -> tuple[int, int]:
    """Writes vectors into a `.npy` file as they come, and returns its shape.

    The header is written again at the end: numpy leaves room in it for the number of rows to grow.
    """
    shape = 0, 0
    with path.open("wb") as file:
        for count, vector in enumerate(_not_empty(vectors), 1):
            shape = count, len(vector)
            if count == 1:
                npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
            file.write(vector.numpy().astype("<f4").tobytes())
        file.seek(0)
        npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return shape


def _not_empty(results: Iterable[Any]) -> Iterator[Any]:
    results = iter(results)
    if not (first := list(itertools.islice(results, 1))):
        raise ValueError("the file has no rows")
    return itertools.chain(first, results)
