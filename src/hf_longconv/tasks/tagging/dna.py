"""DNA for a tagger: its annotations as tags, its two strands, and mutations for training."""

import collections
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy
import torch
from numpy import ndarray

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.annotations import Interval, read_intervals
from hf_longconv.data.bases import COMPLEMENTS, checked_dna
from hf_longconv.data.sequence_files import read_sequences
from hf_longconv.data.signals.recordings import Recording
from hf_longconv.data.splits import given_files
from hf_longconv.inference.batches import Row
from hf_longconv.tasks.tagging.options import Tagging
from hf_longconv.tasks.tagging.windows import Encoder, TaggedData, near_a_change

BACKGROUND = "O"  # as Transformers' pipeline calls what has no tag
_MOST_CLASSES, _CHECKED_BASES = 100, 100_000
_COMPLEMENT = numpy.array([ord(COMPLEMENTS.get(chr(byte), chr(byte))) for byte in range(256)], numpy.uint8)
_BASES = numpy.frombuffer(b"ACGT", numpy.uint8)
_STOPS = [[int.from_bytes(codon) for codon in strand.split()] for strand in (b"TAA TAG TGA", b"TTA CTA TCA")]


def label_of(name: str, strand: str) -> str:
    """The model's label for a class on a strand, such as `CDS (+)`."""
    return f"{name} ({strand})" if strand else name


def class_and_strand(label: str) -> tuple[str, str]:
    """Undoes `label_of`."""
    match = re.fullmatch(r"(.*) \(([+-])\)", label)
    return (match[1], match[2]) if match else (label, "")


def read_genome(path: Path, encoding: str | None) -> Iterator[Recording]:
    """Yields each record of a file of sequences, named by its header's first word."""
    seen = set()
    for header, sequence, place, _ in read_sequences(path, encoding):
        checked_dna(sequence[:_CHECKED_BASES], place)
        if not (name := "".join(header.split()[:1])) or name in seen:
            raise ValueError(f"{place} needs a name that no other record has, and has {name!r}")
        seen.add(name)
        yield Recording(name, numpy.frombuffer(sequence.encode(), numpy.uint8))


def read_dna(options: Tagging, known: Sequence[str]) -> TaggedData:
    """Reads each split's records and annotations. `known` are the labels of a saved model."""
    files = {split: (path, Path(getattr(options, f"{split}_labels"))) for split, path in given_files(options).items()}
    intervals = {split: read_intervals(x, options.encoding, options.feature_types) for split, (_, x) in files.items()}
    (_, source), first = next(iter(files.values())), next(iter(intervals.values()))
    names = sorted({x.name for x in first})
    if len(names) > _MOST_CLASSES or BACKGROUND in names:
        raise ValueError(
            f"the names in {source} are the classes, which may be up to {_MOST_CLASSES}, and not {BACKGROUND!r}. "
            f"It has {len(names):,}: {some_quoted(names, 4)}. For one class, keep only the first three columns"
        )
    strands = {x.strand for x in first} - {""}
    strands = {"+", "-"} if strands and options.reverse_complement else strands
    labels = sorted({label_of(x.name, strand) for x in first for strand in (strands if x.strand else [""])})
    labels.insert(0, BACKGROUND)
    labels = list(known) if set(labels) <= set(known) else labels
    splits = {
        split: _tagged(list(read_genome(genome, options.encoding)), intervals[split], labels, genome, annotations)
        for split, (genome, annotations) in files.items()
    }
    reading = f"Each base has one of {len(labels)} tags, from {source.name}: {some_quoted(labels)}."
    return TaggedData(splits, labels, False, reading, has_both_strands=len(strands) == 2)


def _tagged(
    records: list[Recording], intervals: list[Interval], labels: list[str], genome: Path, source: Path
) -> list[Recording]:
    """Gives the records their tags. Where intervals overlap, the shortest wins."""
    tags = {record.name: numpy.full(len(record.inputs), labels.index(BACKGROUND), numpy.int16) for record in records}
    if missing := sorted({x.record for x in intervals} - tags.keys()):
        raise ValueError(
            f"{source} annotates {some_quoted(missing)}, which {genome} lacks. It has {some_quoted([*tags])}"
        )
    if unknown := sorted({label_of(x.name, x.strand) for x in intervals}.difference(labels)):
        raise ValueError(f"{source} has {some_quoted(unknown)}, which the training data lacks")
    totals = collections.Counter(x.record for x in intervals)
    for name, count in collections.Counter(x.record for x in intervals if x.stop > len(tags[x.record])).items():
        problem = f"{count:,} of the {totals[name]:,} annotations of {name!r} in {source} end past its "
        problem += f"{len(tags[name]):,} bases"
        if 2 * count > totals[name]:
            raise ValueError(f"{problem}. Are they for another assembly than {genome}?")
        warnings.warn(f"{problem}, and are cut off there", stacklevel=1)
    if bare := [name for name in tags if name not in totals]:
        warnings.warn(f"{source} has nothing for {some_quoted(bare)}, so all its bases count as untagged", stacklevel=1)
    for x in sorted(intervals, key=lambda x: (x.start - x.stop, x)):
        tags[x.record][x.start : x.stop] = labels.index(label_of(x.name, x.strand))
    return [record._replace(tags=tags[record.name]) for record in records]


class Bases(Encoder):
    """Turns letters into a tokenizer's ids. With `both_strands`, a tag is the mean of what each strand says."""

    def __init__(self, tokenizer: Any, labels: Sequence[str], both_strands: bool, mutation: float = 0.0) -> None:
        letters = tokenizer(list(map(chr, range(ord("*"), ord("Z") + 1))), add_special_tokens=False).input_ids
        self._ids = numpy.zeros(256, numpy.int64)
        self._ids[ord("*") : ord("Z") + 1] = [ids[0] for ids in letters]
        self._both_strands, self._mutation = both_strands, mutation
        mirrored = [label_of(name, {"+": "-", "-": "+"}.get(x, "")) for name, x in map(class_and_strand, labels)]
        if both_strands and set(mirrored) != set(labels):
            raise ValueError("--reverse_complement needs a model that has its classes on both strands, or on neither")
        self._on_other_strand = numpy.array(list(map(labels.index, mirrored)) if both_strands else [])

    def row(self, inputs: ndarray) -> Row:
        return {
            "input_ids": torch.from_numpy(self._ids[inputs]),
            "attention_mask": torch.ones(len(inputs), dtype=torch.bool),
        }

    def views(self, inputs: ndarray) -> list[Row]:
        return [self.row(inputs), self.row(_COMPLEMENT[inputs[::-1]])] if self._both_strands else [self.row(inputs)]

    def merged(self, outputs: Sequence[ndarray]) -> ndarray:
        return (outputs[0] + outputs[1][::-1, self._on_other_strand]) / 2 if self._both_strands else outputs[0]

    def varied(self, inputs: ndarray, tags: ndarray, rng: numpy.random.Generator) -> tuple[ndarray, ndarray]:
        if self._both_strands and rng.random() < 0.5:
            inputs, tags = (
                _COMPLEMENT[inputs[::-1]],
                numpy.where(tags < 0, tags, self._on_other_strand[tags.clip(0)])[::-1],
            )
        return _mutated(inputs, tags, self._mutation, rng) if self._mutation and len(inputs) > 2 else inputs, tags


def _mutated(bases: ndarray, tags: ndarray, share: float, rng: numpy.random.Generator) -> ndarray:
    """Draws a `share` of the bases anew, so that a model cannot learn a small genome by heart.

    What defines a gene is spared: the bases where a tag changes, and whether a codon of either strand is a stop.
    """
    changed = numpy.where(rng.random(len(bases)) < share, rng.choice(_BASES, len(bases)), bases)
    is_in_altered_stop = numpy.convolve(_stops(bases) != _stops(changed), [1, 1, 1]) > 0
    return numpy.where(is_in_altered_stop | near_a_change(tags), bases, changed)


def _stops(bases: ndarray) -> ndarray:
    """Returns, for the codon that starts at each base, 1 for a stop on this strand, 2 on the other, and else 0."""
    codons = numpy.convolve(bases, [1, 1 << 8, 1 << 16], "valid")
    return numpy.isin(codons, _STOPS[0]) + 2 * numpy.isin(codons, _STOPS[1])
