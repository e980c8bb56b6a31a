"""Applies a tagger to records of any length, in overlapping windows."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy
from numpy import ndarray
from torch import Tensor
from tqdm.auto import tqdm

from hf_longconv.data.labels import REGRESSION
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.data.signals.recordings import Recording
from hf_longconv.inference.batches import run_in_order
from hf_longconv.inference.outputs import BedRows, OutputRow, short, with_columns
from hf_longconv.inference.request import Request
from hf_longconv.modalities.signal_files import load_extractor
from hf_longconv.tasks.classification import apply as classifying
from hf_longconv.tasks.tagging.dna import BACKGROUND, Bases, class_and_strand, read_genome
from hf_longconv.tasks.tagging.options import refuse_flags
from hf_longconv.tasks.tagging.signals import Samples, check_channels, open_like_training, without_gaps
from hf_longconv.tasks.tagging.windows import Encoder, labels_of, outputs_of, windows_of

_OF_DNA = ["encoding", "batch_tokens", "reverse_complement"]
_OF_SIGNALS = ["encoding", "batch_tokens", "signal_column_names", "id_column_names", "time_axis", "decimal"]
_BEST_SCORE = 1000  # in BED

files_read = classifying.files_read


def predict(request: Request) -> Iterable[OutputRow]:
    """The stretches of DNA that have a class, or a table of signals with its tags."""
    check_request(request)
    config = request.model.config
    if config.input_size is not None:
        return _tagged_rows(request)
    if request.options.reverse_complement is not None:
        config.reverse_complement = request.options.reverse_complement
    encoder = Bases(load_tokenizer(request.source), labels_of(config), getattr(config, "reverse_complement", False))
    results = _results(request, encoder, read_genome(request.file, request.options.encoding))
    return BedRows(stretches_of(results, labels_of(config)))


def check_request(request: Request) -> None:
    """Raises if a flag or the file does not suit the tagger, or if its tags cannot be written."""
    model, source, file, options = request
    is_dna = model.config.input_size is None
    others = [x.name for x in dataclasses.fields(options) if x.name not in (_OF_DNA if is_dna else _OF_SIGNALS)]
    refuse_flags(options, [x for x in others if getattr(options, x) != getattr(type(options)(), x)], f"for {source}")
    if file.is_dir():
        raise ValueError(f"{file} is a folder, and a tagger reads one file")
    if getattr(model.config, "frame_size", 1) > 1 or (is_dna and model.config.problem_type == REGRESSION):
        raise ValueError(f"`predict` writes a class for each base, or a tag for each sample. Run {source} in Python")


def embed(request: Request, pooling: str) -> Iterator[Tensor]:
    """A vector for each record of DNA."""
    if request.model.config.input_size is not None:
        raise ValueError(f"{request.source} tags signals, and makes no vector of a whole one; try `predict`")
    return classifying.embed(request, pooling)


def _results(request: Request, encoder: Encoder, records: Iterable[Recording]) -> Iterator[tuple[str, int, ndarray]]:
    """Yields each window's record, its start, and its `(length, labels)` numbers or probabilities."""
    model, _, _, options = request

    def windows() -> Iterator[Any]:
        for name, inputs, _ in records:
            bar.total += len(inputs)
            for window in windows_of(len(inputs), model):
                yield (name, window), encoder.views(inputs[window.first : window.last])

    with tqdm(total=0, unit=" positions", unit_scale=True, disable=None) as bar:
        for (name, window), outputs in run_in_order(
            windows(), lambda x: outputs_of(model(**x).logits, model.config), model.device, options.batch_tokens, False
        ):
            bar.update(window.stop - window.start)
            yield name, window.start, window.tagged(encoder, outputs)


def stretches_of(results: Iterable[tuple[str, int, ndarray]], labels: list[str]) -> Iterator[OutputRow]:
    """Yields each run of bases that have one class. Its score is its mean probability, in thousandths."""

    def runs() -> Iterator[tuple[str, int, int, int, float]]:
        """Those of each window: the record, the tag, the start, the stop, and the sum of the probabilities."""
        for name, first, outputs in results:
            starts = numpy.flatnonzero(numpy.diff(tags := outputs.argmax(1), prepend=-1))
            ends = itertools.pairwise((first + numpy.append(starts, len(tags))).tolist())
            sums = numpy.add.reduceat(outputs.max(1), starts).tolist()
            yield from ((name, tag, *x, total) for tag, x, total in zip(tags[starts].tolist(), ends, sums, strict=True))

    for (record, tag), group in itertools.groupby(runs(), lambda run: run[:2]):
        if labels[tag] != BACKGROUND:
            _, _, starts, stops, sums = zip(*group, strict=True)
            (name, strand), score = class_and_strand(labels[tag]), sum(sums) / (stops[-1] - starts[0])
            where = {"chrom": record, "start": starts[0], "end": stops[-1]}
            yield where | {"name": name, "score": round(_BEST_SCORE * score), "strand": strand or "."}


def _tagged_rows(request: Request) -> Iterator[OutputRow]:
    """Yields the file's rows with their tags. A row that holds a whole recording gets lists of them."""
    config, extractor = request.model.config, load_extractor(request.source)
    saved = getattr(extractor, "tagged_columns", {}) | {"channels": config.num_channels}
    file = open_like_training(request.file, saved, request.options, needs_labels=False)

    def recordings() -> Iterator[Recording]:
        for recording in file.recordings():
            check_channels(recording, config.num_channels)
            yield recording._replace(inputs=without_gaps(recording.inputs))

    results = _results(request, Samples(extractor), recordings())
    if file.has_row_for_each_time:  # the recordings' rows may alternate, so the file is read again
        parts = collections.defaultdict(list)
        for name, _, outputs in results:
            parts[name].append(outputs)
        verdicts = {name: (row for part in own for row in verdicts_of(config, part)) for name, own in parts.items()}
        yield from (with_columns(record, next(verdicts[name])) for name, record in file.rows())
        return
    records = ({"row": row} for row in itertools.count(1)) if file.is_array else (row for _, row in file.rows())
    for (_, group), record in zip(itertools.groupby(results, lambda result: result[0]), records, strict=False):
        rows = [row for *_, outputs in group for row in verdicts_of(config, outputs)]
        shown = {name: cell for name, cell in record.items() if name not in file.inputs}
        yield with_columns(shown, {name: [row[name] for row in rows] for name in rows[0]})


def verdicts_of(config: Any, outputs: ndarray) -> Iterator[OutputRow]:
    """Yields the new columns for each position of `(length, labels)` numbers or probabilities."""
    labels = labels_of(config)
    if config.problem_type == REGRESSION:
        names = ["prediction"] if len(labels) == 1 else [f"prediction_{label}" for label in labels]
        return (dict(zip(names, map(short, numbers), strict=True)) for numbers in outputs)
    pairs = zip(outputs.argmax(1), outputs.max(1), strict=True)
    return ({"prediction": labels[tag], "probability": short(probability)} for tag, probability in pairs)
