"""`hf-longconv plot`: draws a model's kernels, in time and in frequency, before and after Smooth and Squash."""

import argparse
from pathlib import Path

from hf_longconv.common.whole_files import replacing
from hf_longconv.inference.loading import load_model
from hf_longconv.integration.pretrained import saved_fields


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", help="a model's folder or Hub id")
    output_help = "a PNG, SVG or PDF file (default: %(default)s)"
    parser.add_argument("--output", type=Path, metavar="FILE", default="kernels.png", help=output_help)


def run(options: argparse.Namespace) -> None:
    from hf_longconv.commands.kernel_plot import draw_kernels, layers_of  # matplotlib is slow to import

    if not str(kind := saved_fields(options.checkpoint).get("model_type")).startswith("longconv"):
        raise ValueError(f"{options.checkpoint} has no long convolutions to draw: its `model_type` is {kind!r}")
    layers = layers_of(load_model(options.checkpoint))
    if not layers:
        raise ValueError(f"{options.checkpoint} has no long convolutions to draw")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with replacing(options.output) as partial:
        draw_kernels(layers, options.checkpoint).savefig(partial, dpi=100, format=options.output.suffix[1:] or "png")
    for layer in layers:
        print(f"Layer {layer.index}: {layer.live:.1%} of the taps are alive")
    print(f"Saved {options.output}")
