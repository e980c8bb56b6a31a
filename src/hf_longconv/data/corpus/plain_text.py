"""Reads a plain text in pieces, and leaves out Project Gutenberg's notices.

The licence stands at the end of a book, so it would otherwise become the validation data.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from hf_longconv.data.other_kinds import refuse_other_kind
from hf_longconv.data.sequence_files import read_sequences
from hf_longconv.data.text_files import Bookmark, TextReader, open_text

_PIECE = 1024  # characters: the unit in which a text is held out
_LONGEST_NOTICE = 2**15
_MARK = r"(?im)^ *\*\*\* ?{} OF TH(E|IS) (COPYRIGHTED )?PROJECT GUTENBERG([^*]*\*\*\*\s*\n)?"
_START = re.compile(_MARK.format("START"))
_END = re.compile(_MARK.format("END") + r"|^End of (the |this )?Project Gutenberg(?:'s| E)")


def read_pieces(path: Path, encoding: str | None, start: Bookmark, whole: bool) -> Iterator[tuple[str, Bookmark]]:
    """Yields a text's pieces from `start` on, each with a bookmark after it. `whole` keeps Gutenberg's notices."""
    refuse_other_kind(path, encoding)
    preamble = 0 if whole or start.offset else preamble_lines(path, encoding)
    with open_text(path, encoding, start) as text:
        for _ in range(preamble):
            text.read()
        while piece := text.read(_PIECE):
            if not whole and "gutenberg" in piece.lower():
                piece = _without_licences(piece, text)
            if piece:
                yield piece, text.bookmark()


def sequence_pieces(path: Path, encoding: str | None, start: Bookmark) -> Iterator[tuple[str, Bookmark]]:
    """Yields the pieces of the sequence in a file of one record, each with a bookmark after it."""
    (sequence,) = (record.sequence for record in read_sequences(path, encoding))
    for offset in range(start.offset, len(sequence), _PIECE):
        yield sequence[offset : offset + _PIECE], Bookmark(offset + _PIECE)


def preamble_lines(path: Path, encoding: str | None) -> int:
    """How many lines of Project Gutenberg's notice precede the book. It is 0 for any other text."""
    with open_text(path, encoding) as text:
        top = text.read(_PIECE)
        opening = _START.search(top + text.read(_LONGEST_NOTICE)) if "gutenberg" in top.lower() else None
    return opening.string.count("\n", 0, opening.end()) if opening else 0


def _without_licences(piece: str, text: TextReader) -> str:
    """Cuts the closing notice out of `piece`, reading on in `text` to where another book starts, if one does.

    If more text follows than any notice has, then that is kept.
    """
    while end := _END.search(piece):
        warnings.warn("Project Gutenberg's notices are left out; --keep_gutenberg_licence reads them", stacklevel=1)
        rest = piece[end.start() :]
        while not (opening := _START.search(rest)) and len(rest) < _LONGEST_NOTICE and (more := text.read(_PIECE)):
            rest += more
        following = rest[opening.end() :] if opening else rest[len(end[0]) :] * (len(rest) >= _LONGEST_NOTICE)
        piece = re.sub(r"\n+$", "\n", piece[: end.start()]) + following
    return piece
