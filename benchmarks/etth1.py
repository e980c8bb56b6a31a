"""Runs an ETTh1 recipe at the paper's horizons, beside two baselines. Other flags go to the script."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy
from numpy.lib.stride_tricks import sliding_window_view

from hf_longconv.data.series.csv_series import SeriesSource, read_series

EXAMPLES = Path(__file__).parents[1] / "examples"
TRAIN_END, TEST_START, TEST_END = 8640, 11520, 14400


def ridge_errors(values: numpy.ndarray, horizon: int) -> numpy.ndarray:
    """On the test split, from the last `horizon` values less the very last."""
    values = (values - values[:TRAIN_END].mean()) / values[:TRAIN_END].std()
    parts = values[:TRAIN_END], values[TEST_START - horizon : TEST_END]
    train, test = (rows - rows[:, [horizon - 1]] for rows in (sliding_window_view(part, 2 * horizon) for part in parts))
    past, future = numpy.split(train, 2, 1)
    weights = numpy.linalg.solve(past.T @ past + numpy.eye(horizon), past.T @ future)
    return test[:, :horizon] @ weights - test[:, horizon:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="ETTh1.csv")
    parser.add_argument("--recipe", default=EXAMPLES / "recipes" / "forecasting" / "etth1.yaml")
    parser.add_argument("--horizons", nargs="+", type=int, default=[24, 48, 168, 336, 720])
    options, others = parser.parse_known_args()
    values = read_series(SeriesSource(options.file, ["OT"]), 0).values[:, 0]
    print("| Horizon | Validation MSE | Ours: MSE, MAE | Last value | Ridge |\n|--:|--:|--:|--:|--:|")
    for horizon in options.horizons:
        with tempfile.TemporaryDirectory() as folder:
            flags = [f"--recipe={options.recipe}", f"--train_file={options.file}", f"--prediction_length={horizon}"]
            command = [sys.executable, str(EXAMPLES / "forecasting.py"), *flags, f"--output_dir={folder}", *others]
            subprocess.run(command, stdout=sys.stderr, check=True)
            results = json.loads(Path(folder, "results.json").read_text())
        errors = ridge_errors(values, horizon)
        pairs = [(results[f"test_{name}mse"], results[f"test_{name}mae"]) for name in ("", "last_value_")]
        cells = (f"{mse:.3f}, {mae:.3f}" for mse, mae in [*pairs, (numpy.square(errors).mean(), abs(errors).mean())])
        print(f"| {horizon} | {results['eval_mse']:.3f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
