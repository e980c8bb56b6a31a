"""Endless shuffled blocks of a corpus that is too large to keep, with a position from which to go on.

The shards are read in a new order each epoch, a buffer of tokens at a time, and each buffer's blocks are shuffled. A
position is the reader's state at the start of a buffer, and how many of its blocks have been taken.

Tokenising is nearly all the work. So every process reads the text and tokenises its share of the passages, and they
exchange the tokens. The blocks then do not depend on the number of processes.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy

from hf_longconv.common.background import ahead
from hf_longconv.common.team import Team
from hf_longconv.data.corpus.cache import cached_text
from hf_longconv.data.corpus.encoding import BATCH, Cutter, Encoder
from hf_longconv.data.corpus.shards import Corpus, digest
from hf_longconv.data.corpus.tokens import check_fills_a_block

Position = dict[str, Any]  # as JSON can hold it

_START: Position = {"epoch": 0, "buffer": 0, "leftover": [], "taken": 0, **dataclasses.asdict(Cutter())}
_CHARACTERS_A_TOKEN = 5  # a usual upper bound, to read far enough ahead to fill the next buffer


def stream_checksum(corpus: Corpus) -> str:
    """A checksum of the corpus's content, wherever it is kept. The files are read for it once."""

    def compute() -> str:
        """Reads the files."""
        return digest(corpus.shards.whole_checksum(), corpus.rows_are_lines, corpus.selection)

    return cached_text(("checksum", corpus.version()), "checksum", compute)


@dataclasses.dataclass
class TokenStream:
    """An endless stream of a corpus's blocks, which are shuffled within buffers of about `buffer_tokens` tokens."""

    corpus: Corpus
    encoder: Encoder
    block_size: int
    buffer_tokens: int

    def steps(
        self, seed: int, rows: int, start: Position | None, team: Team | None = None
    ) -> Generator[tuple[list[Any], Position]]:
        """Yields each step's `rows` rows, in the form that `Blocks` gives, with the position after them.

        All the processes of a `team` must take each step together.
        """
        position, team, step = start or _START, team or Team(), []
        depth = math.ceil(_CHARACTERS_A_TOKEN * self.buffer_tokens / self._characters)
        with contextlib.closing(ahead(self._shares(seed, position, team), depth, team.is_stopping)) as shares:
            while True:
                tokens, following = self._fill(position, shares, team)
                generator = numpy.random.default_rng([seed, position["epoch"], 1 + position["buffer"]])
                starts = generator.permutation((len(tokens) - 1) // self.block_size) * self.block_size
                for taken, first in enumerate(starts[position["taken"] :], position["taken"] + 1):
                    step.append((tokens[first : first + self.block_size + 1].copy(), 0))
                    if len(step) == rows:
                        yield step, position | {"taken": taken}
                        step = []
                position = following

    @property
    def _characters(self) -> int:
        return min(BATCH, self.buffer_tokens)

    def _shares(self, seed: int, position: Position, team: Team) -> Iterator[tuple[numpy.ndarray, Position | None]]:
        """Yields this process's tokens of each batch, and the reader's state after it: None at an epoch's end."""
        cutter = Cutter.restored(position)
        for epoch in itertools.count(position["epoch"]):
            order = numpy.random.default_rng([seed, epoch]).permutation(len(self.corpus.shards))
            for batch, is_last in cutter.batches(self.corpus.read(cutter.cursor, order), self._characters):
                sizes = numpy.array([1 + len(passage or "") for passage in batch])
                owners = (sizes.cumsum() - 1) * team.processes // sizes.sum()
                share = self.encoder(list(itertools.compress(batch, owners == team.process)))
                tokens = numpy.concatenate([numpy.empty(0, self.encoder.dtype), *share])
                yield tokens, None if is_last else dataclasses.asdict(cutter)
            cutter = Cutter()

    def _fill(self, position: Position, shares: Iterator[Any], team: Team) -> tuple[numpy.ndarray, Position]:
        """Gathers one buffer of tokens from all processes, and returns it with the position of the next.

        Tokens that do not fill a block are left over to open the next buffer, even if that is in the next epoch.
        """
        parts, state = [numpy.array(position["leftover"], self.encoder.dtype)], position
        while state is not None and sum(map(len, parts)) <= max(self.buffer_tokens, self.block_size):
            (_, state), gathered = team.together(lambda: next(shares), tuple)
            if any(other != state for _, other in gathered):
                raise ValueError(f"the processes read different data as {self.corpus.name}")
            parts += [tokens for tokens, _ in gathered]
        tokens, epoch = numpy.concatenate(parts), position["epoch"]
        if epoch == position["buffer"] == 0 and state is None:
            check_fills_a_block(self.corpus.name, len(tokens) - 1, self.block_size)
        reached = {"epoch": epoch + 1} if state is None else {"epoch": epoch, "buffer": position["buffer"] + 1, **state}
        leftover = tokens[(len(tokens) - 1) // self.block_size * self.block_size :].tolist()
        return tokens, _START | reached | {"leftover": leftover}
