"""Reads the sequences of GenBank's and EMBL's flat files, without their annotations."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from hf_longconv.data.fasta import SequenceRecord, letters_of
from hf_longconv.data.text_files import TextReader

_NO_DIGITS = str.maketrans("", "", "0123456789")


class Keywords(NamedTuple):
    """The words that start a record's first line, its description and its sequence."""

    first: str
    description: str
    sequence: str


GENBANK, EMBL = Keywords("LOCUS", "DEFINITION", "ORIGIN"), Keywords("ID", "DE", "SQ")


def flat_records(keywords: Keywords, text: TextReader, name: str) -> Iterator[SequenceRecord]:
    """Yields the records of the file `name`. A header is the id and the description, as in a FASTA export."""
    lines = filter(str.strip, text)
    for first in lines:
        place = f"{name}, line {text.line_number()}"
        if first.split()[0] != keywords.first:
            raise ValueError(f"{place} does not start a record, as a line with {keywords.first} would")
        header = _header(keywords, itertools.chain([first], lines), place)
        parts = []
        while (line := next(lines, "")) and not line.startswith(("//", f"{keywords.first} ")):
            parts.append(line.translate(_NO_DIGITS))
        if not line.startswith("//"):
            raise ValueError(f"{place}: the record does not end with '//', so it may be truncated")
        if not (sequence := letters_of(parts, place)):
            raise ValueError(f"{place}: the record has no sequence after {keywords.sequence}")
        yield SequenceRecord(header, sequence, place, text.bookmark())


def _header(keywords: Keywords, lines: Iterator[str], place: str) -> str:
    """Reads a record up to its sequence, and returns its id and its description."""
    keyword, identifier, description = "", "", list[str]()
    for line in lines:
        words = line.split()
        if not line[0].isspace():  # an indented line continues the one above
            keyword = words.pop(0)
        if keyword == keywords.sequence:
            return " ".join([identifier, *description]).removesuffix(".")
        if keyword == "//":
            break
        if keyword == keywords.description:
            description += words
        elif keyword in (keywords.first, "VERSION") and words:
            version = re.search(r"; SV (\d+);", line)  # EMBL's
            identifier = words[0].removesuffix(";") + (f".{version[1]}" if version else "")
    raise ValueError(f"{place}: the record has no sequence, which follows a line with {keywords.sequence}")
