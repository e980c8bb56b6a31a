"""Which rows each process takes. The step alone decides, so a resumed run needs no saved position."""

import itertools
from collections.abc import Iterator

import numpy


def training_batches(rows: int, seed: int, first: int, size: int, process: int, processes: int) -> Iterator[list[int]]:
    """Endless batches, from the `first` row of the run on. Shuffled epochs run into each other, so each one is full."""
    epoch, offset = divmod(first, rows)
    epochs = (numpy.random.default_rng([seed, number]).permutation(rows).tolist() for number in itertools.count(epoch))
    stream = itertools.islice(itertools.chain.from_iterable(epochs), offset, None)
    while True:
        yield list(itertools.islice(stream, size * processes))[process::processes]


def evaluation_batches(rows: int, size: int, process: int, processes: int) -> list[list[int]]:
    """Every row goes to one process, once."""
    own = range(process, rows, processes)
    return [list(own[start : start + size]) for start in range(0, len(own), size)]
