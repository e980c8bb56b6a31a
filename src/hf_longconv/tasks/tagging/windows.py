"""Cuts long records into the windows that a tagger reads, and holds some of them out."""

import abc
import dataclasses
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy
from numpy import ndarray
from torch import Tensor

from hf_longconv.data.labels import REGRESSION
from hf_longconv.data.signals.recordings import Recording
from hf_longconv.data.splits import draw_held_out
from hf_longconv.inference.batches import Row
from hf_longconv.models.convolution_longconv import Convolution
from hf_longconv.models.modes_longconv import ModalConv

NO_CLASS = -100
SHORTEST_CORE, _CORES_A_REACH = 16384, 8  # so the context adds at most a quarter to the work
_NEAR = 3  # positions on either side of a change of class


@dataclasses.dataclass
class TaggedData:
    """The records of each split, and what their tags mean."""

    splits: dict[str, list[Recording]]
    labels: list[str]  # the names of the classes, or of the numbers
    is_regression: bool
    reading: str  # a sentence on how the files were read
    has_both_strands: bool = False
    columns: dict[str, Any] | None = None  # of signals, to be saved with the model


class Encoder(abc.ABC):
    """Turns a stretch of one kind of input into the model's arguments."""

    @abc.abstractmethod
    def row(self, inputs: ndarray) -> Row:
        """Returns the arguments for `inputs`."""

    def views(self, inputs: ndarray) -> list[Row]:
        """Returns all the rows from which `inputs` are tagged."""
        return [self.row(inputs)]

    def merged(self, outputs: Sequence[ndarray]) -> ndarray:
        """Joins the model's outputs for the `views` into one, of `(length, labels)`."""
        return outputs[0]

    def varied(self, inputs: ndarray, tags: ndarray, rng: numpy.random.Generator) -> tuple[ndarray, ndarray]:
        """Changes a training window at random."""
        return inputs, tags


class Window(NamedTuple):
    """The positions that are tagged, from `start` to `stop`, and those that are read for it, from `first` to `last`."""

    first: int
    start: int
    stop: int
    last: int

    def tagged(self, encoder: Encoder, outputs: Sequence[ndarray]) -> ndarray:
        """Returns the result for its positions, given the model's `outputs` for its views, which may be padded."""
        whole = encoder.merged([output[: self.last - self.first] for output in outputs])
        return whole[self.start - self.first : self.stop - self.first]


def windows_of(length: int, model: Any) -> Iterator[Window]:
    """Yields windows that cover a record, with all the context that `model` can see. So they equal one pass."""
    config = model.config
    convs = [module for module in model.modules() if isinstance(module, Convolution)]
    reach = sum(conv.reach() if isinstance(conv, ModalConv) else conv.taps for conv in convs)
    reach = sys.maxsize if config.attention_layers or config.butterfly_block_size else reach
    core = max(SHORTEST_CORE, _CORES_A_REACH * reach)
    ahead = reach if config.bidirectional or getattr(config, "reverse_complement", False) else 0
    for start in range(0, length, core):
        yield Window(max(0, start - reach), start, min(start + core, length), min(start + core + ahead, length))


def labels_of(config: Any) -> list[str]:
    """The names of a tagger's classes or numbers, in order."""
    return [name for _, name in sorted(config.id2label.items())]


def outputs_of(logits: Tensor, config: Any) -> ndarray:
    """Returns a tagger's numbers, or each class's probability, as `(rows, length, labels)`."""
    return (logits.float() if config.problem_type == REGRESSION else logits.float().softmax(2)).cpu().numpy()


def is_known(tags: ndarray) -> ndarray:
    """Whether each position has a label."""
    return tags != NO_CLASS if tags.ndim == 1 else ~numpy.isnan(tags).all(1)


def blanked(tags: ndarray, *stretches: slice) -> ndarray:
    """Returns `tags` with no label in these stretches."""
    tags = tags.copy()
    for stretch in stretches:
        tags[stretch] = NO_CLASS if tags.ndim == 1 else numpy.nan
    return tags


def near_a_change(tags: ndarray) -> ndarray:
    """Whether each position lies next to a place where one class gives way to another."""
    changes = numpy.pad((tags[1:] != tags[:-1]) & (tags[1:] >= 0) & (tags[:-1] >= 0), _NEAR)
    return numpy.convolve(changes, numpy.ones(2 * _NEAR), "valid") > 0


def hold_out(records: list[Recording], percentage: float, context: int) -> tuple[list[Recording], list[Recording], str]:
    """Returns the records to train on, those to validate on, and what the latter are.

    Those are whole records if there are enough, and else the end of each. Such an end comes with the `context` inputs
    before it, but not with their tags.
    """
    counts = [int(is_known(record.tags).sum()) for record in records]
    if max(counts) <= sum(counts) * percentage / 100 * 1.5:
        kept, held = draw_held_out(len(records), percentage)
        return [records[x] for x in sorted(kept)], [records[x] for x in sorted(held)], "whole records"
    training, validation = [], []
    for (name, inputs, tags), count in zip(records, counts, strict=True):
        cut = int(numpy.searchsorted(is_known(tags).cumsum(), count * (1 - percentage / 100), "right"))
        first = max(0, cut - context)
        training.append(Recording(name, inputs[:cut], tags[:cut]))
        validation.append(Recording(name, inputs[first:], blanked(tags[first:], slice(cut - first))))
    return training, validation, "the end of each record"
