"""Trains forecasters, and scores them beside simple baselines. Other flags go to `hf-longconv train forecasting`."""

import argparse
import contextlib
import importlib
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy
import pandas
from numpy.lib.stride_tricks import sliding_window_view

from hf_longconv import cli
from hf_longconv.data.series.csv_series import SeriesSource, read_series

EXAMPLES = Path(__file__).parents[1] / "examples"
STATSMODELS_HORIZONS = {"co2": 26, "elec_equip": 12, "elnino": 12, "sunspots": 6}
TRAIN_END, TEST_START, TEST_END = 8640, 11520, 14400


def train(path: Path, horizon: int, flags: list[str]) -> Any:
    """Returns the results of one run."""
    with tempfile.TemporaryDirectory() as folder:
        data = [f"--train_file={path}", f"--prediction_length={horizon}", f"--output_dir={folder}"]
        with contextlib.redirect_stdout(sys.stderr):
            if cli.main(["train", "forecasting", *data, *flags]):
                raise SystemExit(f"the run on {path.name} failed")
        return json.loads(Path(folder, "results.json").read_text())


def write_statsmodels_series(name: str, folder: str) -> Path:
    table = importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data
    if name == "elnino":  # a row for each year
        months = pandas.date_range(str(int(table.pop("YEAR")[0])), periods=table.size, freq="MS")
        table = pandas.DataFrame({"temperature": table.to_numpy().flatten()}, months)
    table.to_csv(path := Path(folder, f"{name}.csv"), index="YEAR" not in table, index_label="date")
    return path


def defaults(file: Path, flags: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        others = {write_statsmodels_series(name, scratch): horizon for name, horizon in STATSMODELS_HORIZONS.items()}
        print("| Series | Horizon | Ours | Last value | Last season |\n|---|--:|--:|--:|--:|")
        for path, horizon in ({file: 24} | others).items():
            results = train(path, horizon, flags)
            cells = (f"{results[f'test_{name}mse']:.3f}" for name in ("", "last_value_", "last_season_"))
            print(f"| {path.stem} | {horizon} | {' | '.join(cells)} |", flush=True)


def ridge_errors(values: numpy.ndarray, horizon: int) -> numpy.ndarray:
    """On the test split, from the last `horizon` values less the very last."""
    values = (values - values[:TRAIN_END].mean()) / values[:TRAIN_END].std()
    parts = values[:TRAIN_END], values[TEST_START - horizon : TEST_END]
    train, test = (rows - rows[:, [horizon - 1]] for rows in (sliding_window_view(part, 2 * horizon) for part in parts))
    past, future = numpy.split(train, 2, 1)
    weights = numpy.linalg.solve(past.T @ past + numpy.eye(horizon), past.T @ future)
    return test[:, :horizon] @ weights - test[:, horizon:]


def etth1(file: Path, recipe: str, horizons: list[int], flags: list[str]) -> None:
    values = read_series(SeriesSource(str(file), ["OT"]), 0).values[:, 0]
    print("| Horizon | Validation MSE | Ours: MSE, MAE | Last value | Ridge |\n|--:|--:|--:|--:|--:|")
    for horizon in horizons:
        results, errors = train(file, horizon, [f"--recipe={recipe}", *flags]), ridge_errors(values, horizon)
        pairs = [(results[f"test_{name}mse"], results[f"test_{name}mae"]) for name in ("", "last_value_")]
        cells = (f"{mse:.3f}, {mae:.3f}" for mse, mae in [*pairs, (numpy.square(errors).mean(), abs(errors).mean())])
        print(f"| {horizon} | {results['eval_mse']:.3f} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(required=True)
    table = tables.add_parser("defaults", help="the default recipe, on ETTh1 and four series that statsmodels ships")
    table.add_argument("file", type=Path, help="ETTh1.csv")
    table.set_defaults(run=defaults)
    table = tables.add_parser("etth1", help="an ETTh1 recipe, at the paper's horizons")
    table.add_argument("file", type=Path, help="ETTh1.csv")
    table.add_argument("--recipe", default=EXAMPLES / "recipes" / "forecasting" / "etth1.yaml")
    table.add_argument("--horizons", nargs="+", type=int, default=[24, 48, 168, 336, 720])
    table.set_defaults(run=etth1)
    options, flags = parser.parse_known_args()
    vars(options).pop("run")(**vars(options), flags=flags)


if __name__ == "__main__":
    main()
