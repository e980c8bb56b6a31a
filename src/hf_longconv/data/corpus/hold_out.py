"""Takes validation data out of training data: the same on every run, and on any number of processes."""

import collections
import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

from hf_longconv.data.corpus.cache import cached
from hf_longconv.data.corpus.shards import Corpus, Piece, digest

_SEED = 0  # not the run's, so that runs can be compared


def hold_out(corpus: Corpus, percentage: float) -> tuple[Corpus, Corpus]:
    """The training part, and the held-out one: the end of a single text, or else a random share of the documents."""
    is_one_text = corpus.is_one_text()
    rank, find_limit = (_backwards, _limit_of_text) if is_one_text else (_lot, _limit_of_documents)

    def write(folder: Path) -> None:
        (folder / "limit.json").write_text(json.dumps(find_limit(corpus, percentage / 100)))

    limit = json.loads((cached(("limit", corpus.version(), percentage), write) / "limit.json").read_text())
    part = functools.partial(dataclasses.replace, corpus)
    return (
        part(name=f"{corpus.name}, less its validation data,", keeps=lambda p: rank(p) > limit, selection=f"> {limit}"),
        part(keeps=lambda piece: rank(piece) <= limit, selection=f"<= {limit}"),
    )


def _lot(piece: Piece) -> Any:
    return int(digest(_SEED, piece.document), 16) / 2**64


def _backwards(piece: Piece) -> Any:
    return [-piece.end.shards, -piece.end.pieces]


def _limit_of_documents(corpus: Corpus, share: float) -> float:
    """`share`, unless no document's lot is that low, or every one's."""
    lots: set[float] = set()
    for piece in corpus.read():
        lots.add(_lot(piece))
        lots = {min(lots), max(lots)}
        if min(lots) <= share < max(lots):
            return share
    if len(lots) < 2:
        raise _too_small(corpus)
    return min(lots)


def _limit_of_text(corpus: Corpus, share: float) -> list[int]:
    counts = collections.Counter(piece.end.shards for piece in corpus.read())
    if counts.total() < 2:
        raise _too_small(corpus)
    held = min(max(1, round(counts.total() * share)), counts.total() - 1)
    for shard, count in reversed(counts.items()):  # noqa: B007
        if held <= count:
            break
        held -= count
    return [-shard, held - count - 1]


def _too_small(corpus: Corpus) -> ValueError:
    return ValueError(f"{corpus.name} is too short to give validation data too; add text, or pass --validation_file")
