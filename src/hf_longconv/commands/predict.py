"""`hf-longconv predict`: applies a saved model to a file, and writes a table."""

import argparse
from pathlib import Path

from hf_longconv.commands import applying
from hf_longconv.inference.outputs import check_suffix, write_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="FILE", help=".csv, .tsv or .jsonl; by default CSV is printed")
    applying.add_arguments(parser)


def run(options: argparse.Namespace) -> None:
    check_suffix(options.output, [".csv", ".tsv", ".jsonl"])
    with applying.applying(options) as (task, request, path):
        write_table(task.predict(request), path, options.output)
