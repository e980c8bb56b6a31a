"""Tests the paper's claim in miniature: trains one small model with each kind of kernel, on the same budget."""

import argparse
import json
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure

from hf_longconv import LongConvForSequenceClassification
from hf_longconv.commands.kernel_plot import layers_of
from hf_longconv.commands.train import run_script

MODEL = "--hidden_size 32 --num_hidden_layers 2 --kernels_per_feature 1 --norm_type batch --bidirectional --squash 0"
BATCHES = "--per_device_train_batch_size 32 --eval_steps 1000 --logging_steps 200 --max_eval_samples 2000"
RATES = "--learning_rate 0.01 --kernel_learning_rate 0.01 --max_grad_norm 1"
TASKS = {
    "image": "--task image --image_size 32 --grayscale --kernel_length 1024 --max_steps 500",
    "listops": "--task listops --subexpression_length 100 --kernel_length 100 --max_steps 1000",
}
FREE = "--kernel_learning_rate 3e-3"
KERNELS = {
    "Four taps": "--kernel_length 4",
    "Free taps": FREE,
    "With Smooth": f"{FREE} --smooth_width 1",
    "With Squash": f"{FREE} --squash 0.003",
    "decay": "--kernel_form decay",
    "wavelet": "--kernel_form wavelet",
    "recursive": "--kernel_form recursive",
}


def folder_of(root: Path, task: str, kernel: str, seed: int) -> Path:
    return root / f"{task}-{kernel.lower().replace(' ', '-')}-{seed}"


def accuracy(folder: Path, flags: str, data: str) -> float:
    """Returns a run's test accuracy in percent. It trains the model first, unless `folder` has the results."""
    if not (folder / "results.json").exists():
        run_script("classification", [*flags.split(), "--data_dir", data, "--output_dir", str(folder)])
    return 100 * json.loads((folder / "results.json").read_text())["test_accuracy"]


def draw(folders: dict[str, Path], path: Path) -> None:
    """Draws the strongest kernel of each model's second layer, as it is used, and the mean spectrum of all kernels."""
    figure = Figure((11, 1.25 * len(folders) + 0.6), layout="constrained")
    grid = figure.subplots(len(folders), 2, sharex="col", width_ratios=[3, 2])
    for (name, folder), (in_time, in_frequency) in zip(folders.items(), grid, strict=True):
        layers = layers_of(LongConvForSequenceClassification.from_pretrained(folder))
        kernels, first = layers[1].regularized, layers[1].first_lag
        in_time.plot(range(first, first + kernels.shape[1]), kernels[kernels.norm(dim=1).argmax()], linewidth=0.6)
        in_time.set_ylabel(name)
        power = torch.fft.rfft(torch.cat([layer.regularized for layer in layers]), 4096).abs().square().mean(0)
        in_frequency.plot(torch.fft.rfftfreq(4096), 10 * (power / power.max()).log10(), linewidth=0.6)
        in_frequency.set(ylabel="dB", ylim=(-40, 2))
    grid[0, 0].set_title("The strongest kernel of the second layer")
    grid[0, 1].set_title("The mean power of all kernels")
    grid[-1, 0].set_xlabel("Lag")
    grid[-1, 1].set_xlabel("Cycles a step")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("data_dir", help="CIFAR-10, or ListOps")
    parser.add_argument("--output_dir", type=Path, required=True, help="for the runs; finished ones are not repeated")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--plot", type=Path, help="draw the first seed's kernels into this file")
    options = parser.parse_args()
    scores: dict[str, list[float]] = {kernel: [] for kernel in KERNELS}
    for seed in options.seeds:
        for kernel, changes in KERNELS.items():
            flags = f"{MODEL} {BATCHES} {RATES} {TASKS[options.task]} {changes} --seed {seed}"
            folder = folder_of(options.output_dir, options.task, kernel, seed)
            scores[kernel].append(accuracy(folder, flags, options.data_dir))
    print("| Kernel | Mean | By seed |\n|---|--:|---|")
    for kernel, values in scores.items():
        print(f"| {kernel} | {statistics.fmean(values):.1f} | {', '.join(f'{value:.1f}' for value in values)} |")
    if options.plot:
        draw({x: folder_of(options.output_dir, options.task, x, options.seeds[0]) for x in KERNELS}, options.plot)


if __name__ == "__main__":
    main()
