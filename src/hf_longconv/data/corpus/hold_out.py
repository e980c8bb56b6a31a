"""Takes validation data out of training data: the same on every run, and on any number of processes."""

import collections
import dataclasses
import json
from typing import Any

from hf_longconv.data.corpus.cache import cached_text
from hf_longconv.data.corpus.shards import Corpus, Piece, digest

_SEED = 0  # not the run's, so that runs can be compared


def hold_out(corpus: Corpus, percentage: float) -> tuple[Corpus, Corpus]:
    """Splits `corpus` into a training part and a held-out part.

    The held-out part is the end of a single text, or else a random share of the documents. Either way each piece has a
    rank, and those whose rank is at most a limit are held out.
    """
    rank, find_limit = (_backwards, _limit_of_text) if corpus.is_one_text() else (_lot, _limit_of_documents)
    key = ("limit", corpus.version(), percentage)
    limit = json.loads(cached_text(key, "limit.json", lambda: json.dumps(find_limit(corpus, percentage / 100))))
    name = f"{corpus.name}, less its validation data,"
    training = dataclasses.replace(corpus, name=name, keeps=lambda piece: rank(piece) > limit, selection=f"> {limit}")
    return training, dataclasses.replace(corpus, keeps=lambda piece: rank(piece) <= limit, selection=f"<= {limit}")


def _lot(piece: Piece) -> Any:
    """Ranks a piece by a number from 0 to 1 that is random, but fixed for its document."""
    return int(digest(_SEED, piece.document), 16) / 2**64


def _backwards(piece: Piece) -> Any:
    """Ranks a piece so that the end of the text comes first."""
    return [-piece.end.shards, -piece.end.pieces]


def _limit_of_documents(corpus: Corpus, share: float) -> float:
    """The highest rank to hold out: `share`, or the lowest rank if `share` would take no document or every one."""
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
    """The rank of the first piece in the last `share` of the text. Each part gets at least one piece."""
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
