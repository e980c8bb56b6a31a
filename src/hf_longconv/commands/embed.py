"""`hf-longconv embed`: writes one vector for each row of a file."""

import argparse
from pathlib import Path

from hf_longconv.commands import applying
from hf_longconv.inference.outputs import check_suffix, write_array


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="FILE", required=True, help="a .npy file, of float32")
    parser.add_argument("--pooling", choices=("mean", "last"), default="mean", help="of a row's last hidden states")
    applying.add_arguments(parser, left_out="forecasting")


def run(options: argparse.Namespace) -> None:
    check_suffix(options.output, [".npy"])
    with applying.applying(options) as (task, request, path):
        rows, width = write_array(task.embed(request, options.pooling), path)
    print(f"Wrote {rows:,} vectors of {width} numbers to {options.output}")
