"""`hf-longconv embed`"""

import argparse
from pathlib import Path

from hf_longconv.inference import options as flags
from hf_longconv.inference.embeddings import embeddings
from hf_longconv.inference.inputs import files_read
from hf_longconv.inference.loading import load_model
from hf_longconv.inference.outputs import write_array, writing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_arguments(parser, flags.Inputs, flags.RunSource)
    parser.add_argument("--output", type=Path, metavar="FILE", required=True, help=".npy, in float32")
    parser.add_argument("--pooling", choices=("mean", "last"), default="mean", help="of a row's last hidden states")


def run(options: argparse.Namespace) -> None:
    if options.output.suffix.lower() != ".npy":
        raise ValueError(f"--output must end in .npy, got {options.output}")
    model = load_model(options.model, options.use_cpu)
    with writing(options.output, files_read(model, options.file)) as path:
        rows, width = write_array(embeddings(model, options), path)
    print(f"Wrote {rows:,} vectors of {width} numbers to {options.output}")
