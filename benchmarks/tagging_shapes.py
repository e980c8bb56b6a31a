"""Tries the default tagger on made-up data of other shapes than those on which its recipe was chosen.

python benchmarks/tagging_shapes.py OUT [--shapes NAME...] [flags of `train`]
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy
import pandas
from numpy import ndarray
from numpy.random import Generator

from hf_longconv.tasks.tagging.made_up import write_genes

Table = dict[str, ndarray]


def delayed(x: ndarray, steps: int) -> ndarray:
    return numpy.concatenate([numpy.zeros(steps), x[:-steps]])


def smoothed(x: ndarray, pole: float) -> ndarray:
    return numpy.convolve(x, (1 - pole**2) ** 0.5 * pole ** numpy.arange(300))[: len(x)]


def squared_echo(rng: Generator, length: int) -> Table:
    """The square of the input comes back after 700 steps. The output is in pascals, near 101,325."""
    x = rng.normal(size=length)
    return {"x": x, "label": 101_325 + 40 * (numpy.tanh(smoothed(x, 0.8)) + 0.5 * delayed(x, 700) ** 2)}


def noisy(rng: Generator, length: int) -> Table:
    """Two slow inputs are multiplied. The output is in nanoamperes, and noise makes a fifth of its deviation."""
    a, b = (smoothed(rng.normal(size=length), 0.9) for _ in range(2))
    return {"a": a, "b": b, "label": 1e-9 * (a * delayed(b, 40) + 0.2 * rng.normal(size=length))}


def after_a_pulse(rng: Generator, length: int) -> Table:
    """A stretch is tagged 450 steps after each pulse, by that pulse's sign."""
    pulses = rng.choice([0, 1, -1], length, p=[0.996, 0.002, 0.002])
    marks = numpy.convolve(delayed(pulses, 450), numpy.ones(40))[:length]
    signal = numpy.convolve(pulses, numpy.hanning(9))[:length] + 0.2 * rng.normal(size=length)
    return {"x": signal, "label": numpy.array(["down", "rest", "up"])[numpy.sign(marks).astype(int) + 1]}


SIGNALS: dict[str, Callable[[Generator, int], Table]] = {x.__name__: x for x in (squared_echo, noisy, after_a_pulse)}


def write(shape: str, folder: Path) -> list[str]:
    """Writes a shape's data, and returns the flags that name it."""
    if shape == "long_introns":
        write_genes(folder, 600_000, seed=7, intron_length=800)
        files = {"file": "fa", "labels": "gff3"}
    else:
        for seed, (split, length) in enumerate({"train": 60_000, "test": 20_000}.items()):
            table = SIGNALS[shape](numpy.random.default_rng(seed), length)
            pandas.DataFrame(table).to_csv(folder / f"{split}.csv", index=False)
        files = {"file": "csv"}
    return [
        f"--{split}_{flag}={folder / split}.{ending}" for split in ("train", "test") for flag, ending in files.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shapes", nargs="+", choices=[*SIGNALS, "long_introns"], default=[*SIGNALS, "long_introns"])
    options, flags = parser.parse_known_args()
    for shape in options.shapes:
        (folder := options.folder / shape).mkdir(parents=True)
        command = ["train", "tagging", *write(shape, folder), f"--output_dir={folder / 'model'}", *flags]
        subprocess.run([sys.executable, "-m", "hf_longconv", *command], check=True, stdout=subprocess.DEVNULL)
        results = json.loads((folder / "model/results.json").read_text())
        if "test_rmse" in results:
            score = f"error {results['test_rmse'] / results['test_mean_rmse']:.1%} of the mean's"
        else:
            score = f"macro F1 {results['test_macro_f1']:.1%}"
        print(f"{shape}: {results['settings']['kernel_length']} taps, {score}", flush=True)


if __name__ == "__main__":
    main()
