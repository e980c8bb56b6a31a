"""Reads FASTA. Biopython's parser would not say where a record ends, which a stream needs in order to resume."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from hf_longconv.data.text_files import Bookmark, TextReader, open_text

_NOT_A_LETTER = re.compile(r"[^A-Z*.-]")


class SequenceRecord(NamedTuple):
    """A sequence with its header, and a bookmark after the record."""

    header: str
    sequence: str
    place: str  # the file and the header's line, for messages
    end: Bookmark


def read_fasta(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[tuple[str, str]]:
    """Yields each record's header, without its `>`, and its sequence in capitals.

    Args:
        path: A FASTA file, which may be compressed.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
    """
    with open_text(Path(path), encoding) as text:
        yield from ((record.header, record.sequence) for record in fasta_records(text, str(path)))


def fasta_records(text: TextReader, name: str) -> Iterator[SequenceRecord]:
    """Yields the records of the FASTA file `name`, and raises at a malformed one."""
    lines = (line for line in text if line.strip() and not line.startswith(";"))
    header = next(lines, None)
    if header and not header.startswith(">"):
        raise ValueError(f"{name}, line {text.lines} is no FASTA header, which starts with '>'")
    while header:
        title, place, parts = header[1:].strip(), f"{name}, line {text.line_number()}", []
        while (header := next(lines, None)) and not header.startswith(">"):
            parts.append(header)
            end = text.bookmark()
        if not parts:
            raise ValueError(f"{place} is a FASTA header with no sequence")
        yield SequenceRecord(title, letters_of(parts, place), place, end)


def letters_of(lines: Iterable[str], place: str) -> str:
    """Joins the lines of a sequence, in capitals: lower case only marks repeats."""
    sequence = "".join("".join(line.split()) for line in lines).upper()
    if odd := _NOT_A_LETTER.search(sequence):
        raise ValueError(f"{place}: the sequence holds {odd[0]!r}, which is no base or amino acid")
    return sequence
