"""Endless shuffled blocks of a corpus that is too large to keep, with a position from which to go on.

The shards are read in a new order each epoch, a buffer of tokens at a time, and each buffer's blocks are shuffled. A
position is the reader's state at the start of a buffer, and how many of its blocks have been taken.
"""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy

from hf_longconv.data.corpus.encoding import BATCH, Cutter, Encoder
from hf_longconv.data.corpus.shards import Corpus, Cursor
from hf_longconv.data.corpus.tokens import check_fills_a_block

Position = dict[str, Any]  # as JSON can hold it

_START: Position = {"epoch": 0, "buffer": 0, "leftover": [], "taken": 0, **dataclasses.asdict(Cutter())}


@dataclasses.dataclass
class TokenStream:
    corpus: Corpus
    encoder: Encoder
    block_size: int
    buffer_tokens: int

    def steps(self, seed: int, rows: int, start: Position | None) -> Generator[tuple[list[Any], Position]]:
        """`rows` rows as `Blocks` has them, and the position after those."""
        position, step = start or _START, []
        skipped, stopping = position["taken"], threading.Event()
        buffers = self._buffers(seed, position, stopping)
        with contextlib.closing(buffers), ThreadPoolExecutor(1) as reader:
            try:
                upcoming = reader.submit(next, buffers)
                while True:
                    position, tokens = upcoming.result()
                    upcoming = reader.submit(next, buffers)
                    generator = numpy.random.default_rng([seed, position["epoch"], 1 + position["buffer"]])
                    starts = generator.permutation((len(tokens) - 1) // self.block_size) * self.block_size
                    for taken, first in enumerate(starts[skipped:], skipped + 1):
                        step.append((tokens[first : first + self.block_size + 1].copy(), 0))
                        if len(step) == rows:
                            yield step, position | {"taken": taken}
                            step = []
                    skipped = 0
            finally:
                stopping.set()

    def _buffers(
        self, seed: int, position: Position, stopping: threading.Event
    ) -> Generator[tuple[Position, numpy.ndarray]]:
        """Tokens that do not fill a block open the next buffer, even in the next epoch."""
        for epoch in itertools.count(position["epoch"]):
            document = position["document"] and tuple(position["document"])
            cutter = Cutter(Cursor(*position["cursor"]), document, position["pending"])
            order = numpy.random.default_rng([seed, epoch]).permutation(len(self.corpus.shards))
            batches = cutter.batches(self.corpus.read(cutter.cursor, order), min(BATCH, self.buffer_tokens))
            is_last = False
            while not is_last:
                tokens, is_last = self._fill(position["leftover"], batches, stopping)
                if epoch == position["buffer"] == 0 and is_last:
                    check_fills_a_block(self.corpus.name, len(tokens) - 1, self.block_size)
                yield position, tokens
                here = {"epoch": epoch, "buffer": position["buffer"] + 1, **dataclasses.asdict(cutter)}
                leftover = tokens[(len(tokens) - 1) // self.block_size * self.block_size :].tolist()
                position = _START | ({"epoch": epoch + 1} if is_last else here) | {"leftover": leftover}

    def _fill(
        self, leftover: list[int], batches: Iterator[tuple[Any, bool]], stopping: threading.Event
    ) -> tuple[numpy.ndarray, bool]:
        parts, is_last = [numpy.array(leftover, self.encoder.dtype)], False
        while not (is_last or stopping.is_set()) and sum(map(len, parts)) <= max(self.buffer_tokens, self.block_size):
            batch, is_last = next(batches)
            parts.append(numpy.concatenate([parts[0][:0], *self.encoder(batch)]))
        return numpy.concatenate(parts), is_last
