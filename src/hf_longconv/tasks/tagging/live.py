"""Runs a causal tagger on standard input, and prints each answer as soon as it is known."""

import collections
import csv
import itertools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy
from numpy import ndarray

from hf_longconv.common.csv_output import cell_of
from hf_longconv.data.cells import numbers_of
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.fasta import letters_of
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.data.splitting import find_delimiter, split_rows
from hf_longconv.inference.outputs import OutputRow, with_columns
from hf_longconv.inference.request import Request
from hf_longconv.integration.stream import Stream
from hf_longconv.modalities.signal_files import load_extractor
from hf_longconv.tasks.tagging.apply import check_request, stretches_of, verdicts_of
from hf_longconv.tasks.tagging.dna import Bases
from hf_longconv.tasks.tagging.signals import Samples
from hf_longconv.tasks.tagging.windows import Encoder, labels_of, outputs_of

_NAME = "standard input"


def predict(request: Request) -> None:
    """Prints BED for FASTA, or a table's rows with their tags."""
    check_request(request)
    stream = Stream(request.model)
    if request.options.encoding:
        sys.stdin.reconfigure(encoding=request.options.encoding)  # type: ignore[union-attr]
    if not (first := next(sys.stdin, "").removeprefix("\ufeff")):
        raise ValueError(f"{_NAME} is empty")
    lines = itertools.chain([first], sys.stdin)
    if request.model.config.input_size is None:
        for row in stretches_of(_tagged_bases(request, stream, lines), labels_of(request.model.config)):
            print(*row.values(), sep="\t", flush=True)
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for number, row in enumerate(_tagged_rows(request, stream, lines)):
        writer.writerows(map(cell_of, cells) for cells in [row] * (not number) + [row.values()])
        sys.stdout.flush()


def _outputs(stream: Stream, encoder: Encoder, inputs: ndarray, config: Any) -> ndarray:
    return outputs_of(stream(next(iter(encoder.row(inputs).values()))[None]), config)[0]


def _tagged_bases(request: Request, stream: Stream, lines: Iterable[str]) -> Iterator[tuple[str, int, ndarray]]:
    config, name, start = request.model.config, None, 0
    if request.options.reverse_complement:
        raise ValueError(f"--reverse_complement needs a whole record, so it cannot read {_NAME}")
    encoder = Bases(load_tokenizer(request.source), labels_of(config), both_strands=False)
    for number, line in enumerate(lines, 1):
        if line.startswith(">") and line[1:].strip():
            name, start = line[1:].split()[0], 0
            stream.reset()
        elif bases := letters_of([line], f"{_NAME}, line {number}"):
            if name is None:
                raise ValueError(f"{_NAME}, line {number} is no FASTA header, which starts with '>'")
            yield name, start, _outputs(stream, encoder, numpy.frombuffer(bases.encode(), numpy.uint8), config)
            start += len(bases)


def _tagged_rows(request: Request, stream: Stream, lines: Iterator[str]) -> Iterator[OutputRow]:
    model, source, _, options = request
    extractor, header = load_extractor(source), next(lines)
    encoder, saved = Samples(extractor), getattr(extractor, "tagged_columns", {})
    delimiter = find_delimiter([header]) or ("\t" if options.decimal == "," else ",")
    rows = split_rows(itertools.chain([header], lines), delimiter, Path(_NAME), skipinitialspace=True)
    names = next(rows).cells
    inputs = find_columns(names, options.signal_column_names or saved.get("inputs") or names, _NAME)
    ids = find_columns(names, options.id_column_names or saved.get("ids", []), _NAME)
    if len(inputs) != model.config.num_channels:
        raise ValueError(f"name the model's {model.config.num_channels} inputs with --signal_column_names")
    streams: dict[tuple[str, ...], Stream] = {}
    latest = collections.defaultdict[tuple[str, ...], Any](lambda: numpy.nan)  # a missing input takes the last known
    for line, cells in (row for row in rows if "".join(row.cells).strip()):
        if len(cells) != len(names):
            raise ValueError(f"{_NAME}, line {line} has {len(cells)} fields, and the header {len(names)}")
        if (key := tuple(cells[index] for index in ids)) not in streams:
            streams[key] = Stream(model) if streams else stream
        mark = options.decimal or saved.get("decimal") or "."
        values = numbers_of([cells[index] for index in inputs], f"{_NAME}, line {line}", mark)
        if numpy.isinf(values).any():
            raise ValueError(f"{_NAME}, line {line} has an infinite input; leave a missing one empty")
        latest[key] = numpy.where(numpy.isnan(values), latest[key], values)
        (verdict,) = verdicts_of(model.config, _outputs(streams[key], encoder, latest[key][None], model.config))
        yield with_columns(dict(zip(names, cells, strict=True)), verdict)
