"""The peak memory of the operator, of training a language model, and of the classification recipes."""

import argparse
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy
import torch

from flashbutterfly import long_conv
from flashbutterfly.timing import describe_machine
from hf_longconv.benchmarking.convolutions import Convolution, Shape, channels_last, fft_conv, one_pass
from hf_longconv.benchmarking.on_cpu import SHAPES

EXAMPLES = Path(__file__).parents[1] / "examples"
RECIPES = ["listops", "text", "retrieval", "image", "scifar", "pathfinder", "pathx", "path256"]
TWO_STEPS = ["--max_steps=2", "--global_batch_size=1"]  # the second is the first to hold the optimiser's state


def peak_gigabytes(*arguments: object) -> float:
    """Returns the peak memory of a Python process with these arguments."""
    # A child's peak starts at its parent's size, so a small process comes between.
    parent = "import resource as r, subprocess, sys; subprocess.check_call(sys.argv[1:]); "
    parent += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    command = [sys.executable, "-c", parent, sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(result.stderr)
    return int(result.stdout.split()[-1]) * 1024 / 1e9


def resident_megabytes(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def extra_megabytes(conv: Convolution, is_channels_last: bool, shape: Shape) -> float:
    """The peak of a forward and a backward pass, less their inputs and results."""
    u, k = torch.randn(shape), torch.randn(shape[1:])
    u = channels_last(u) if is_channels_last else u
    one_pass(conv, [u[:1, :, :64], k[:, :64], u[:1, :, :64]], backward=True)  # loads the libraries
    Path("/proc/self/clear_refs").write_text("5")  # resets Linux's record of the peak
    before = resident_megabytes("VmRSS")
    one_pass(conv, [u, k, u], backward=True)
    return resident_megabytes("VmHWM") - before - (2 * u.nbytes + k.nbytes) / 1e6


def operator() -> None:
    ours = functools.partial(long_conv, backend="cpu")
    print("| Extra memory, forward and backward | Contiguous | Channels-last | `torch.fft` |\n|---|--:|--:|--:|")
    for shape in (shape for shape in SHAPES if shape[2] >= 4096):
        peaks = []
        for contender in ((ours, False), (ours, True), (fft_conv, False)):
            # A new process each time, because a call would reuse freed memory unseen.
            with torch.multiprocessing.get_context("spawn").Pool(1) as process:
                peaks.append(f"{process.apply(extra_megabytes, (*contender, shape)):.0f} MB")
        print(f"| {', '.join(map(str, shape))} | {' | '.join(peaks)} |", flush=True)


def language(text: Path, folder: Path) -> None:
    flags = [*TWO_STEPS, "--block_size=8192", "--activation_checkpointing", f"--output_dir={folder / 'run'}"]
    flags += [f"--train_file={text}", "--max_eval_tokens=8192", "--per_device_eval_batch_size=1"]
    print(f"Peak memory: {peak_gigabytes(EXAMPLES / 'language_modeling.py', *flags):.1f} GB")


def write_data(folder: Path) -> None:
    """Writes inputs of the full length, in each task's format."""
    # Imported here, so that they add nothing to the memory of the scripts that import this one.
    from PIL import Image

    from hf_longconv.cli import main as hf_longconv
    from hf_longconv.data.lra import retrieval

    tasks = [["pathfinder", f"--image_size={size}", "--examples=20"] for size in (32, 128, 256)]
    for task in [*tasks, ["listops", "--min_length=1900", "--examples=100"]]:
        hf_longconv(["generate-data", *task, f"--output_dir={folder}"])
    text = "long " * 1000
    for name in retrieval.FILES.values():
        (folder / name).write_text("".join(f"{row % 2}.0\ta\tb\t{text}\t{text}\n" for row in range(4)))
    for row in range(10):
        (examples := folder / "train" / str(row % 2)).mkdir(parents=True, exist_ok=True)
        (examples / f"{row}.txt").write_text(text)
        Image.fromarray(numpy.random.default_rng(row).integers(256, size=(32, 32, 3), dtype=numpy.uint8)).save(
            examples / f"{row}.png"
        )


def recipes(names: list[str], folder: Path) -> None:
    os.environ["HF_DATASETS_CACHE"] = str(folder / "cache")
    write_data(folder)
    print("| Recipe | Taps | Width | Peak memory |\n|---|--:|--:|--:|")
    for name in names:
        flags = [f"--recipe={EXAMPLES}/recipes/classification/{name}.yaml", f"--data_dir={folder}"]
        flags += [*TWO_STEPS, "--max_eval_samples=1", f"--output_dir={folder / name}"]
        peak = peak_gigabytes(EXAMPLES / "classification.py", *flags)
        settings = json.loads((folder / name / "results.json").read_text())["settings"]
        print(f"| `{name}` | {settings['kernel_length']:,} | {settings['hidden_size']} | {peak:.1f} GB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(dest="table", required=True)
    tables.add_parser("operator", help="a forward and a backward pass, beyond their inputs and results")
    table = tables.add_parser("language", help="two steps of the default language model, at 8,192 tokens")
    table.add_argument("text", type=Path)
    table = tables.add_parser("recipes", help="two steps of each recipe, at its real length and width, at batch 1")
    table.add_argument("--recipes", nargs="+", choices=RECIPES, default=RECIPES)
    options = parser.parse_args()
    print(f"{describe_machine()}\n")
    with tempfile.TemporaryDirectory() as scratch:
        if options.table == "operator":
            operator()
        elif options.table == "language":
            language(options.text, Path(scratch))
        else:
            recipes(options.recipes, Path(scratch))


if __name__ == "__main__":
    main()
