"""Reads FASTA. Biopython's parser would not say where a record ends, which a stream needs in order to resume."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hf_longconv.data.text_files import START, Bookmark, open_text

SUFFIXES = (".fa", ".fasta", ".fna", ".fas", ".ffn", ".faa")
_NOT_A_LETTER = re.compile(r"[^A-Z*.-]")


class FastaRecord(NamedTuple):
    """A sequence with its header, the number of the header's line, and a bookmark after the record."""

    header: str
    sequence: str
    line: int
    end: Bookmark


def read_fasta(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[tuple[str, str]]:
    """Yields each record's header, without its `>`, and its sequence in capitals.

    Args:
        path: A FASTA file, which may be compressed.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
    """
    return ((record.header, record.sequence) for record in fasta_records(Path(path), encoding))


def fasta_records(path: Path, encoding: str | None, start: Bookmark = START) -> Iterator[FastaRecord]:
    """Yields the records of a FASTA file from `start` on, and raises at a malformed one."""
    with open_text(path, encoding, start) as text:
        lines, end = (line for line in text if line.strip() and not line.startswith(";")), start
        header = next(lines, None)
        if header and not header.startswith(">"):
            raise ValueError(f"{path}, line {text.lines} is no FASTA header, which starts with '>'")
        while header:
            name, number, parts = header[1:].strip(), text.line_number(), []
            while (header := next(lines, None)) and not header.startswith(">"):
                parts.append("".join(header.split()).upper())  # lower case only marks repeats
                end = text.bookmark()
            if not parts:
                raise ValueError(f"{path}, line {number} is a FASTA header with no sequence")
            if odd := _NOT_A_LETTER.search(sequence := "".join(parts)):
                place = f"{path}, line {number}"
                raise ValueError(f"{place}: the sequence holds {odd[0]!r}, which is no base or amino acid")
            yield FastaRecord(name, sequence, number, end)
