"""Deals rows out to the processes, and loads their batches. A step has the same rows on any number of processes."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy
import torch
from torch.utils.data import DataLoader

from hf_longconv.common.background import ahead
from hf_longconv.common.team import Team
from hf_longconv.models.inputs_longconv import send
from hf_longconv.training.launch import leave_sigterm_to_parent
from hf_longconv.training.task import Batch, Task

Weighted = tuple[Batch, float]  # a batch, and its share of the step's rows


@runtime_checkable
class Stream(Protocol):
    """Training data that is read in order, as it is too large to index."""

    def steps(self, seed: int, rows: int, start: Any, team: Team) -> Generator[tuple[list[Any], Any]]:
        """Yields each step's rows, and the position from which to resume after them."""


@dataclasses.dataclass
class Sharing:
    """Deals a number of `rows` out to the processes, in batches of at most `size`."""

    rows: int
    size: int
    process: int
    processes: int

    def batches(self) -> list[range]:
        """The indices of the rows in each of this process's batches.

        All processes get as many, because a sharded model needs them all in every pass. So a few may be empty.
        """
        mine, count = range(self.process, self.rows, self.processes), math.ceil(self.rows / self.processes / self.size)
        return [mine[len(mine) * index // count : len(mine) * (index + 1) // count] for index in range(count)]

    def deal(self, rows: Sequence[Any]) -> list[list[Any]]:
        """This process's batches of `rows`. An empty batch gets one row, whose result must be left out."""
        return [[rows[index] for index in batch or [0]] for batch in self.batches()]


def of_like_sizes(sizes: Sequence[int], most: int) -> list[list[int]]:
    """Batches the indices of rows by their `sizes`, so that at most a third of a batch is padding."""
    batches: list[list[int]] = []
    total = 0
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        total += sizes[index]
        if not batches or len(batches[-1]) == most or sizes[index] * (len(batches[-1]) + 1) > 1.5 * total:
            batches.append([])
            total = sizes[index]
        batches[-1].append(index)
    return batches


def shuffled_steps(rows: int, seed: int, size: int, first: int = 0) -> Iterator[list[int]]:
    """Yields, without end, the `size` row indices of each step from the `first` on.

    Epochs run into each other, so each step is full.
    """
    epoch, offset = divmod(first * size, rows)
    epochs = (numpy.random.default_rng([seed, number]).permutation(rows) for number in itertools.count(epoch))
    stream = map(int, itertools.islice(itertools.chain.from_iterable(epochs), offset, None))
    while True:
        yield list(itertools.islice(stream, size))


@dataclasses.dataclass
class Feed:
    """This process's share of a task's batches, on the host."""

    task: Task
    team: Team
    workers: int
    position: Any = None  # in a stream, after the last step that was handed out

    def training(self, rows: int, size: int, seed: int, first: int) -> Generator[list[Weighted]]:
        """Yields each step's batches, from the `first` step on. An error in one process's data is raised in all."""
        sharing, data = self._sharing(rows, size), self.task.splits["train"]
        shares = [len(batch) / rows for batch in sharing.batches()]
        if isinstance(data, Stream):
            with contextlib.closing(data.steps(seed, rows, self.position, self.team)) as steps:
                for step_rows, self.position in steps:
                    batches = (self.task.collate(part) for part in sharing.deal(step_rows))
                    yield list(zip(batches, shares, strict=True))
        indices = itertools.chain.from_iterable(map(sharing.deal, shuffled_steps(len(data), seed, rows, first)))
        with contextlib.closing(self._load(data, indices, len(shares))) as loaded:
            while True:
                yield self.team.together(lambda: [(next(loaded), share) for share in shares])[0]

    def evaluation(self, split: str, size: int) -> tuple[Iterator[Batch], list[bool]]:
        """This process's batches of a split, and for each whether it counts or is only a filler."""
        data = self.task.splits[split]
        if self.task.row_sizes is None:
            sharing = self._sharing(len(data), size)
            return self._load(data, sharing.deal(range(len(data))), 1), list(map(bool, sharing.batches()))
        batches, team = of_like_sizes(self.task.row_sizes(split), size), self.team
        mine = (batches + [[]] * (-len(batches) % team.processes))[team.process :: team.processes]
        return self._load(data, [batch or batches[0][:1] for batch in mine], 1), list(map(bool, mine))

    def _sharing(self, rows: int, size: int) -> Sharing:
        return Sharing(rows, size, self.team.process, self.team.processes)

    def _load(self, data: Any, indices: Iterable[list[int]], depth: int) -> Generator[Batch]:
        """Yields the batches of `indices`, and prepares `depth` more while the last are in use."""
        loader = DataLoader(
            data,
            batch_sampler=indices,
            collate_fn=self.task.collate,
            num_workers=self.workers,
            worker_init_fn=leave_sigterm_to_parent,
            generator=torch.Generator(),  # the loader would otherwise draw from dropout's, once more on each resume
        )
        prepared = (batch for batch in loader) if self.workers else ahead(iter(loader), depth)
        with contextlib.closing(prepared) as batches:
            yield from batches


def on_device(batch: Batch, device: torch.device) -> Batch:
    """Starts to copy a batch to `device`, and does not wait for that."""
    return {name: send(tensor, device) for name, tensor in batch.items()}
