"""`hf-longconv predict`: applies a saved model to a file, and writes a table."""

import argparse
from pathlib import Path

from hf_longconv.commands import applying
from hf_longconv.inference.outputs import check_suffix, write_table

_OUTPUT_HELP = ".csv, .tsv, .jsonl or, for a tagger of DNA, .bed; by default CSV or BED is printed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="FILE", help=_OUTPUT_HELP)
    applying.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    check_suffix(options.output, [".csv", ".tsv", ".jsonl", ".bed"])
    with applying.applying(options) as (task, request, path):
        write_table(task.predict(request), path, options.output)
