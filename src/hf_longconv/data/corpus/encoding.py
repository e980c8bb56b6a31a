"""Turns a corpus's pieces into tokens, in bounded memory however long a document is."""

import copy
import dataclasses
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy

from hf_longconv.data.corpus.shards import Cursor, Piece, digest

Passage = str | None  # None stands for the end-of-text token

_PASSAGE = 8192  # characters; at most twice as many
_WORD_ENDS = (re.compile(r"\S(?= )"), re.compile(r"\S(?=\n)"))
BATCH = 2**19  # characters for one call of the tokenizer


@dataclasses.dataclass
class Cutter:
    """Cuts documents into passages where a word ends, so that the passages give the same tokens as the whole.

    A None precedes each document. The fields are the state: how far the corpus has been read, the current document, and
    its text that is not in a passage yet.
    """

    cursor: Cursor = dataclasses.field(default_factory=Cursor)
    document: tuple[int, int] | None = None
    pending: str = ""

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Cutter":
        """Rebuilds a cutter from its fields, as JSON holds them."""
        return cls(Cursor(*state["cursor"]), state["document"] and tuple(state["document"]), state["pending"])

    def batches(self, pieces: Iterable[Piece], size: int = BATCH) -> Iterator[tuple[list[Passage], bool]]:
        """Yields lists of passages of about `size` characters, each with whether it is the last.

        Between two batches, this object holds all that is needed to resume.
        """
        batch: list[Passage] = []
        characters = 0
        for piece in pieces:
            batch += self._add(piece)
            characters += len(piece.text)
            if characters >= size:
                yield batch, False
                batch, characters = [], 0
        yield [*batch, self.pending], True

    def _add(self, piece: Piece) -> Iterator[Passage]:
        if piece.document != self.document:
            yield from (self.pending, None)
            self.document, self.pending = piece.document, ""
        text, start = self.pending + piece.text, 0
        while len(text) - start > 2 * _PASSAGE:
            limit = start + 2 * _PASSAGE
            ends = (pattern.search(text, start + _PASSAGE, limit) for pattern in _WORD_ENDS)
            end = next((match.end() for match in ends if match), limit)
            yield text[start:end]
            start = end
        self.cursor, self.pending = piece.end, text[start:]


class Encoder:
    """Tokenises passages with no added tokens and no truncation, and reads a special token's spelling as text."""

    def __init__(self, tokenizer: Any) -> None:
        self.end_of_text = tokenizer.sep_token_id if tokenizer.eos_token_id is None else tokenizer.eos_token_id
        if self.end_of_text is None:
            raise ValueError(f"the tokenizer {tokenizer.name_or_path} has no end-of-text token to join documents with")
        self.dtype = numpy.dtype("<u2" if len(tokenizer) <= 2**16 else "<u4")
        self._tokenizer, self._backend = tokenizer, copy.deepcopy(getattr(tokenizer, "backend_tokenizer", None))
        if self._backend is not None:
            self._backend.no_truncation()
            self._backend.no_padding()
            self._backend.encode_special_tokens = True
        rules = self._backend.to_str() if self._backend else (type(tokenizer), sorted(tokenizer.get_vocab().items()))
        self.checksum = digest(rules, self.end_of_text)

    def __call__(self, passages: list[Passage]) -> Iterator[numpy.ndarray]:
        """Yields the tokens of each passage."""
        per_call = 4 * BATCH // _PASSAGE if sum(map(len, filter(None, passages))) > 4 * BATCH else len(passages)
        for start in range(0, len(passages), max(1, per_call)):  # one huge document must not be one call
            part = passages[start : start + per_call]
            encoded = iter(self._encode(list(filter(None, part))))
            for passage in part:
                tokens = next(encoded) if passage else [self.end_of_text] * (passage is None)
                yield numpy.array(tokens, self.dtype)

    def _encode(self, texts: list[str]) -> Iterable[list[int]]:
        if self._backend is not None:
            return (encoding.ids for encoding in self._backend.encode_batch_fast(texts, add_special_tokens=False))
        options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        return (self._tokenizer.encode(text, **options) for text in texts)
