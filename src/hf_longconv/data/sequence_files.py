"""Tells which format a file of DNA or proteins has, and reads it: FASTA, FASTQ, GenBank or EMBL."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.fasta import SequenceRecord, fasta_records
from hf_longconv.data.fastq import fastq_records
from hf_longconv.data.flat_files import EMBL, GENBANK, flat_records
from hf_longconv.data.text_files import START, Bookmark, TextReader, open_text, read_top

Reader = Callable[[TextReader, str], Iterator[SequenceRecord]]


class _Format(NamedTuple):
    suffixes: tuple[str, ...]
    start: str  # a pattern for the top of a file
    read: Reader


# A line of a sequence. A quotation in Markdown starts with '>' too, so a short word must not match.
_LETTERS = r"([A-Za-z*.-]{20,}|[A-Z*.-]{2,}|[ACGTUNacgtun]+)[ \t]*"
_FORMATS = [
    _Format((".fa", ".fasta", ".fna", ".fas", ".ffn", ".faa"), rf"(;.*\s*\n)*+>.*\s*\n{_LETTERS}(\n|$)", fasta_records),
    _Format((".fq", ".fastq"), rf"@.*\n(({_LETTERS}\n)++\+|[ACGTUN]{{1000,}}$)", fastq_records),
    _Format((".gb", ".gbk", ".gbff", ".genbank"), r"LOCUS .* \d+ (bp|aa)\b", functools.partial(flat_records, GENBANK)),
    _Format((".embl",), r"ID   .* \d+ (BP|AA)\.", functools.partial(flat_records, EMBL)),
]
_IN_CAPITALS = "trained_in_capitals"
SUFFIXES = tuple(suffix for known in _FORMATS for suffix in known.suffixes)


def sequence_reader(name: str, top: str) -> Reader | None:
    """The reader for a file, by the `top` of its text or else by its `name`. None if it holds no sequences."""
    by_content = (known.read for known in _FORMATS if re.match(known.start, top.lstrip()))
    by_name = (known.read for known in _FORMATS if plain_suffix(name) in known.suffixes)
    return next(by_content, None) or next(by_name, None)


def is_sequence_file(path: Path, encoding: str | None) -> bool:
    """Whether a file is in one of the formats."""
    return sequence_reader(str(path), read_top(path, encoding)) is not None


def read_sequences(path: Path, encoding: str | None, start: Bookmark = START) -> Iterator[SequenceRecord]:
    """Yields the records of a file from `start` on. A file that shows no format is taken for FASTA."""
    read = sequence_reader(str(path), read_top(path, encoding)) or fasta_records
    with open_text(path, encoding, start) as text:
        yield from read(text, str(path))


def note_capitals(tokenizer: Any, is_of_sequence_files: bool) -> None:
    """Saves with a tokenizer whether its training data is in these formats, which are read in capitals."""
    tokenizer.init_kwargs.pop(_IN_CAPITALS, None)
    tokenizer.init_kwargs |= {_IN_CAPITALS: True} if is_of_sequence_files else {}


def as_trained(tokenizer: Any, text: str) -> str:
    """A text from any file, in capitals if the tokenizer's training data was."""
    return text.upper() if tokenizer.init_kwargs.get(_IN_CAPITALS) else text


class SequenceFields(dict[str, str]):
    """A record as a table's row of `id`, `sequence` and `label`: its header's last field, after a space or a bar."""

    def __init__(self, record: SequenceRecord) -> None:
        first, last = re.split(r"\s", record.header)[0], re.split(r"[\s|]+", record.header)[-1]
        super().__init__(id=first, sequence=record.sequence, label=last)
