"""A corpus that is tokenised once and kept on disk, and the rows that a model reads from it."""

import dataclasses
import hashlib
import json
import math
import os
from pathlib import Path

import numpy
from tqdm.auto import tqdm

from hf_longconv.common.whole_files import replace_text
from hf_longconv.data.corpus.cache import cached
from hf_longconv.data.corpus.encoding import Cutter, Encoder
from hf_longconv.data.corpus.shards import Corpus

_COUNTED_AT_ONCE = 2**22


@dataclasses.dataclass
class Tokens:
    """A file of a corpus's tokens, with the counts of its tokens, words, line ends and bytes.

    An end-of-text token precedes each document. The very first is only context, and is not counted.
    """

    path: Path
    dtype: numpy.dtype
    count: int
    words: int
    line_ends: int
    bytes: int
    checksum: str

    def read(self, start: int, count: int) -> numpy.ndarray:
        """Reads up to `count` tokens from `start` on. A memory map's pages would count as the process's memory."""
        return numpy.fromfile(self.path, self.dtype, count, offset=start * self.dtype.itemsize)

    def frequencies(self, vocabulary: int) -> numpy.ndarray:
        """How often each of the `vocabulary` ids occurs."""
        parts = (self.read(start, _COUNTED_AT_ONCE) for start in range(1, self.count + 1, _COUNTED_AT_ONCE))
        return sum((numpy.bincount(part, minlength=vocabulary) for part in parts), numpy.zeros(vocabulary))


def tokenize(corpus: Corpus, encoder: Encoder, limit: int | None = None) -> Tokens:
    """Tokenises `corpus` into a file in the cache, unless it is there already.

    With a `limit`, it stops at the end of the passage that reaches that many tokens, so that the counts of words and
    bytes are of the same text.
    """

    def write(folder: Path) -> None:
        """Fills the cache's folder with the tokens, their counts and their checksum."""
        counts = _append_tokens(corpus, encoder, limit, folder)
        if not counts["words"] or counts["count"] < 1:
            raise ValueError(f"{corpus.name} holds no text")
        with (folder / "tokens").open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        (folder / "counts.json").write_text(json.dumps(counts | {"checksum": checksum}))

    folder = cached(("counted_tokens", corpus.version(), encoder.checksum, limit), write)
    return Tokens(folder / "tokens", encoder.dtype, **json.loads((folder / "counts.json").read_text()))


def _append_tokens(corpus: Corpus, encoder: Encoder, limit: int | None, folder: Path) -> dict[str, int]:
    """Writes the tokens to a file in `folder`, and returns the counts.

    It notes its place after each batch, and goes on from there if it was interrupted.
    """
    note, cutter, counts = folder / "place.json", Cutter(), {"count": -1, "words": 0, "line_ends": 0, "bytes": 0}
    if note.exists():
        state, counts = json.loads(note.read_bytes())
        cutter = Cutter.restored(state)
    bar = tqdm(desc="Tokenising", initial=counts["count"] + 1, unit_scale=True, disable=None)
    with (folder / "tokens").open("ab") as file, bar:
        file.truncate((counts["count"] + 1) * encoder.dtype.itemsize)
        for batch, is_last in cutter.batches(corpus.read(cutter.cursor)):
            for passage, tokens in zip(batch, encoder(batch), strict=True):
                file.write(tokens.data)
                bar.update(len(tokens))
                counts["count"] += len(tokens)
                if passage:
                    counts["words"] += len(passage.split())
                    counts["line_ends"] += passage.count("\n")
                    counts["bytes"] += len(passage.encode())
                    if limit is not None and counts["count"] >= limit:
                        return counts
            if not is_last:
                file.flush()
                os.fsync(file.fileno())
                replace_text(note, json.dumps([dataclasses.asdict(cutter), counts]))
    return counts


def check_fills_a_block(name: str, tokens: int, block_size: int) -> None:
    """Raises if the corpus `name` has too few `tokens` for one block."""
    if tokens < block_size:
        raise ValueError(f"{name} has {max(tokens, 0):,} tokens, fewer than one block of --block_size {block_size}")


@dataclasses.dataclass
class Blocks:
    """Rows for training. Each has one token more than `size`: the last is only a target, and opens the next row.

    As in `Windows`, each comes with the number of its targets to skip, which is 0 here.
    """

    tokens: Tokens
    size: int

    def __len__(self) -> int:
        return self.tokens.count // self.size

    def __getitem__(self, index: int) -> tuple[numpy.ndarray, int]:
        return self.tokens.read(index * self.size, self.size + 1), 0


@dataclasses.dataclass
class Windows:
    """Rows for scoring, `stride` apart. Each comes with how many of its targets an earlier one has scored."""

    tokens: Tokens
    size: int
    stride: int

    def __len__(self) -> int:
        return 1 + max(0, math.ceil((self.tokens.count - self.size) / self.stride))

    def __getitem__(self, index: int) -> tuple[numpy.ndarray, int]:
        return self.tokens.read(index * self.stride, self.size + 1), self.size - self.stride if index else 0
