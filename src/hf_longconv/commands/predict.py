"""`hf-longconv predict`: applies a saved model to a file, and writes a table."""

import argparse
from pathlib import Path

from hf_longconv.commands import applying
from hf_longconv.inference.outputs import check_suffix, write_table
from hf_longconv.tasks import TASKS

_OUTPUT_HELP = ".csv, .tsv, .jsonl or, for a tagger of DNA, .bed; by default CSV or BED is printed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="FILE", help=_OUTPUT_HELP)
    applying.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    if options.file == applying.STANDARD_INPUT:
        return _run_live(options)
    check_suffix(options.output, [".csv", ".tsv", ".jsonl", ".bed"])
    with applying.applying(options) as (task, request, path):
        write_table(task.predict(request), path, options.output)


def _run_live(options: argparse.Namespace) -> None:
    if options.output is not None:
        raise ValueError("answers to standard input are printed as they come; leave out --output")
    entry, request = applying.load_request(options)
    if entry is not TASKS["tagging"]:
        raise ValueError(f"only a causal tagger reads standard input, and {options.model} is no tagger")
    entry.module("live").predict(request)
