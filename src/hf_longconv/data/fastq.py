"""Reads FASTQ."""

from collections.abc import Iterator

from hf_longconv.data.fasta import SequenceRecord, letters_of
from hf_longconv.data.text_files import TextReader


def fastq_records(text: TextReader, name: str) -> Iterator[SequenceRecord]:
    """Yields the reads of the FASTQ file `name`, without their qualities, and raises at a malformed one."""
    lines = filter(None, map(str.strip, text))
    for header in lines:
        place, parts = f"{name}, line {text.line_number()}", []
        if not header.startswith("@"):
            raise ValueError(f"{place} is no FASTQ header, which starts with '@'")
        while (line := next(lines, "")) and not line.startswith(("+", "@")):
            parts.append(line)
        if not line.startswith("+"):
            raise ValueError(f"{place}: the FASTQ record has no line that starts with '+'")
        sequence, qualities = letters_of(parts, place), 0
        # Qualities are counted, as a line of them may start with '@' too.
        while qualities < len(sequence) and (line := next(lines, "")):
            qualities += len(line)
        if qualities != len(sequence):
            raise ValueError(f"{place}: the FASTQ record has {len(sequence):,} bases and {qualities:,} qualities")
        yield SequenceRecord(header[1:].strip(), sequence, place, text.bookmark())
