"""The `hf-longconv` command. It is outside the package, whose import takes seconds, so that `--help` is quick."""

import argparse
import importlib
import sys
from collections.abc import Sequence

COMMANDS = {
    "train": "Train or evaluate a model: for classification, tagging, language modelling, forecasting or fMRI",
    "predict": "Apply a model to a file: classes, tags, a forecast, or each text's log-likelihood",
    "embed": "Write one vector for each row of a file",
    "generate": "Continue a text",
    "recipes": "List the recipes that `train --recipe` knows by name",
    "demo": "Train a small language model, save it, load it again and sample from it",
    "convert": "Convert the authors' H3 checkpoints, make a Butterfly GPT-2, or turn kernels into recurrences",
    "plot": "Draw a model's kernels, in time and in frequency",
    "generate-data": "Write seeded data: ListOps or Pathfinder for the Long Range Arena, or genes or a circuit to tag",
    "bench": "Measure the convolution's speed and accuracy on this machine, against torch.fft",
    "kernel-repo": "Write the convolution as a repository for Hugging Face's Kernel Hub",
    "env": "Print versions, the usable backends and, for the others, why not",
}
has_started = False  # tells the package to put off its heavy imports


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command that `argv` names, and returns its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="hf-longconv", description="Long-convolution models for Transformers.")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparsers.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1]).command
    global has_started
    has_started = True
    return importlib.import_module("hf_longconv.commands").run(command, COMMANDS[command], argv[1:])
