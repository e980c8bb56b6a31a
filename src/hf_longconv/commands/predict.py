"""`hf-longconv predict`"""

import argparse
from pathlib import Path

from hf_longconv.inference import options as flags
from hf_longconv.inference.inputs import files_read
from hf_longconv.inference.loading import load_model
from hf_longconv.inference.outputs import write_table, writing
from hf_longconv.inference.predictions import predictions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_arguments(parser, flags.Inputs, flags.SeriesSource, flags.RunSource)
    parser.add_argument("--output", type=Path, metavar="FILE", help="CSV, or .jsonl; by default CSV is printed")


def run(options: argparse.Namespace) -> None:
    model = load_model(options.model, options.use_cpu)
    with writing(options.output, files_read(model, options.file)) as path:
        write_table(predictions(model, options), path, options.output)
