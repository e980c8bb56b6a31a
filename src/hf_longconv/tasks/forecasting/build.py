"""Builds a forecasting task: its windows and its model."""

import dataclasses
import functools
import hashlib
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy
import pandas

from hf_longconv.common.options import require
from hf_longconv.common.wording import some_quoted
from hf_longconv.data.series.csv_series import Series, read_series
from hf_longconv.data.series.season import season_of
from hf_longconv.data.series.time_step import check_time_step, time_step_of
from hf_longconv.data.splits import SPLITS
from hf_longconv.integration.pretrained import load_whole, saved_config, saved_fields
from hf_longconv.models.modeling_longconv_forecast import LongConvForecastConfig, LongConvForForecasting
from hf_longconv.tasks.forecasting.options import Forecasting
from hf_longconv.tasks.forecasting.ridge import fit_linear_path
from hf_longconv.tasks.forecasting.task import ForecastTask, MirroredWindows, Windows
from hf_longconv.training.recipes import FINE_TUNING, Recipe, clamped, lasting
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION, Fields

_BATCH, _MANY_SERIES, _VALUES_A_BATCH = 32, 8, 45_000
_SAVED_FLAGS = ("time_column_name", "id_column_names", "missing_values", "date_format", "decimal")
_DAY, _MOST_STEPS_IN_WEEKS = pandas.Timedelta(days=1), 1024
_FEWEST_WINDOWS = 4  # end to end, in the training steps; the drift of a shorter history may well not last
_OTHER_UNITS = 100  # a series is in other units if its deviation differs from training's by this factor
_OTHER_SIZE = 5  # or if its deviation and its root mean square both differ by this factor
_FLAT_DEVIATION = 1e-4  # the deviation that a constant series is given, as a share of its value


def default_recipe(options: Forecasting, fields: Fields, output_dir: str) -> Recipe:
    """Chooses a small model with a linear path, which reads about four seasons."""
    horizon = fields.get("prediction_length", LongConvForecastConfig.prediction_length)
    series = read_series(options, horizon)
    if source := options.model_name_or_path:
        saved = saved_config(LongConvForecastConfig, source, fields)
        return FINE_TUNING | _batch(options, series, saved.context_length + saved.prediction_length) | lasting(300)
    steps = split_ends(options, len(series.values), horizon)[0]
    context = _context(series, steps, horizon)
    window = (fields.get("context_length") or context) + horizon
    recipe: Recipe = {"context_length": context, "scaling": "std", "linear_path": True}
    if steps < _FEWEST_WINDOWS * window:
        recipe["mirror_windows"] = True
    recipe |= {"hidden_size": 16, "num_hidden_layers": 2, "kernels_per_feature": 1}
    recipe |= {"kernel_dropout": 0.3, "hidden_dropout": 0.1, "learning_rate": 3e-3, "weight_decay": 0.01}
    return recipe | {"per_device_train_batch_size": _BATCH} | _batch(options, series, window) | lasting(600)


def _context(series: Series, steps: int, horizon: int) -> int:
    """Four seasons or, for steps within a day, up to four weeks; but only a part of the `steps` for training."""
    season = season_of(series, steps)
    wanted = max(4 * season, min(2 * horizon, 168), 24)
    if isinstance(series.times, pandas.DatetimeIndex) and season * (series.times[1] - series.times[0]) == _DAY:
        wanted = max(wanted, 7 * season * min(4, _MOST_STEPS_IN_WEEKS // (7 * season)))
    parts = 2 if len(series.names) > _MANY_SERIES else 3  # many series make up for few windows of each
    return max(1, min(wanted, (steps - horizon) // parts))


def _batch(options: Forecasting, series: Series, window: int) -> Recipe:
    """The flags that give each row one series, if rows of all series would make a batch too large."""
    rows = clamped(_BATCH, _VALUES_A_BATCH / window, _BATCH * _MANY_SERIES)
    if _BATCH * len(series.names) > rows and options.sample_series is not False:
        return {"sample_series": True, "per_device_train_batch_size": rows}
    return {}


def build(
    options: Forecasting, fields: Fields, trains: bool = True, output_dir: str | None = None, edition: int = EDITION
) -> ForecastTask:
    """Reads the data and makes the model."""
    source = options.model_name_or_path
    if not (source or trains):
        raise ValueError("--max_steps 0 needs a trained model, as --model_name_or_path")
    config = saved_config(LongConvForecastConfig, source, fields) if source else LongConvForecastConfig(**fields)
    context, horizon = int(config.context_length or 0), config.prediction_length
    if source and not options.target_column_names and not trains:
        options = dataclasses.replace(options, target_column_names=config.series_names or [])
    if not trains:
        saved = getattr(config, "reading", {})
        options = dataclasses.replace(options, **{name: x for name, x in saved.items() if not getattr(options, name)})
    series = read_series(options, horizon, plainly=edition == 1)
    if trains:
        vars(config).pop("reading", None)
        if flags := {name: value for name in _SAVED_FLAGS if (value := getattr(options, name))}:
            config.update({"reading": flags})  # `predict` reads files in the same way
        config.time_step = time_step_of(series)
    else:
        check_time_step(series, config.time_step, str(options.train_file))
    ends = split_ends(options, len(series.values), horizon)
    season = season_of(series, ends[0])

    splits: dict[str, Any] = {}
    for split, (start, end) in zip(SPLITS, itertools.pairwise([0, *ends]), strict=True):
        if split == "train" and not trains:
            continue
        if windows := Windows(series.values, start, end, context, horizon, season, bool(options.sample_series)):
            splits[split] = windows
        elif trains and (split != "test" or end > start):
            raise ValueError(
                f"{options.train_file} has {len(series.values):,} steps, and the {end - start:,} for `{split}` "
                f"hold no window of --context_length {context} and --prediction_length {horizon}; lower those"
            )
    if trains or not _is_in_saved_units(series, config):  # the weights suit any series, but the units are its own
        _set_units(config, series, ends[0] if trains else len(series.values), str(options.train_file), edition)
    for name in itertools.compress(series.names, numpy.isnan(series.values[-context:]).all(0)):
        warnings.warn(f"{name!r} has no value in the last {context} steps, so its forecast will be poor", stacklevel=2)
    kind = LongConvForForecasting
    needs_fit = config.linear_path and not (source and _keeps_linear_path(source, config, trains))
    replaced = ("linear_path",) if needs_fit else ()
    model = load_whole(kind, source, replaced, config=config) if source else built_if_it_fits(kind, config)
    if needs_fit:
        fit_linear_path(model, splits["train"], splits["validation"])

    facts: dict[str, Any] = {f"{split}_windows": len(windows.nows) for split, windows in splits.items()}
    facts |= {"missing_values": int(numpy.isnan(series.values).sum()), "model_name_or_path": source, "season": season}
    facts["sample_series"] = options.sample_series or None
    facts["mirror_windows"] = options.mirror_windows
    if trains and options.mirror_windows:
        splits["train"] = MirroredWindows(splits["train"], config.series_mean or [])
    facts["data_checksum"] = hashlib.sha256(series.values[: ends[1]].astype("<f4").tobytes()).hexdigest()[:16]
    steps = f"{len(series.values):,} steps of {series.time_name!r}, from {series.times[0]}"
    others = f" Left out: {some_quoted(series.left_out, 100)}." if series.left_out else ""
    return ForecastTask(
        reading=[f"{len(series.names):,} series over {steps}: {some_quoted(series.names, 6)}.{others}"],
        model=model,
        options=options,
        splits=splits,
        collate=dict,
        rebuild=functools.partial(build, options, fields, trains),
        main_metric="mse",
        greater_is_better=False,
        data_name=Path(str(options.train_file)).name,
        facts=facts,
        series=series,
        season=season,
    )


def split_ends(options: Forecasting, steps: int, horizon: int) -> list[int]:
    """The steps at which the training, the validation and the test data end."""
    if not options.split_steps:
        validation, test = (max(horizon, round(share * steps)) for share in (0.1, 0.2))
        return [max(0, end) for end in (steps - validation - test, steps - test, steps)]
    require(options, "split_steps", sum(options.split_steps) <= steps, f"at most the file's {steps:,} in all")
    return list(itertools.accumulate(options.split_steps))


def _keeps_linear_path(source: str, config: LongConvForecastConfig, trains: bool) -> bool:
    """Whether the model in `source` has a linear path of `config`'s horizon. Only training can make another."""
    saved = saved_fields(source)
    keeps = bool(saved.get("linear_path")) and saved["prediction_length"] == config.prediction_length
    if not (keeps or trains):
        raise ValueError(
            f"{source} has no linear path for {config.prediction_length} steps ahead, as it was trained for "
            f"{saved['prediction_length']}{'' if saved.get('linear_path') else ' without one'}. "
            "Fine-tune it, with --max_steps above 0"
        )
    return keeps


def _is_in_saved_units(series: Series, config: LongConvForecastConfig) -> bool:
    """Whether the file holds the series that the model was trained on, at about the same scale."""
    if series.names != config.series_names:
        return False
    ratios = _deviations(series.values) / config.series_std
    saved_sizes = numpy.hypot(config.series_mean or 0, config.series_std or 1)
    sizes = numpy.sqrt(numpy.nanmean(series.values**2, 0)) / saved_sizes
    grown = (ratios > _OTHER_UNITS) | (numpy.minimum(ratios, sizes) > _OTHER_SIZE)
    shrunk = (ratios < 1 / _OTHER_UNITS) | (numpy.maximum(ratios, sizes) < 1 / _OTHER_SIZE)
    if odd := list(itertools.compress(series.names, grown | (shrunk & (ratios > 0)))):
        warnings.warn(f"{odd[0]!r} is on another scale than in training, so this file's own is used", stacklevel=3)
        return False
    return True


def _set_units(config: LongConvForecastConfig, series: Series, steps: int, path: str, edition: int) -> None:
    """Stores in `config` each series' mean and deviation over its first `steps`."""
    values = series.values[:steps]
    if empty := list(itertools.compress(series.names, numpy.isnan(values).all(0))):
        raise ValueError(f"column {empty[0]!r} of {path} has no value in its first {steps:,} steps")
    config.series_names, config.series_mean = series.names, numpy.nanmean(values, 0).tolist()
    deviations = _deviations(values)
    fallback = numpy.ones_like(deviations)
    if edition > 1:  # a flat series takes its deviation over the whole file, or else a share of its size
        deviations = numpy.where(deviations, deviations, _deviations(series.values))
        # The size of a series of zeros is the largest deviation of the others.
        sizes = numpy.where(config.series_mean, numpy.abs(config.series_mean), deviations.max())
        fallback = numpy.where(sizes, _FLAT_DEVIATION * sizes, 1)
    config.series_std = numpy.where(deviations, deviations, fallback).tolist()


def _deviations(values: numpy.ndarray) -> numpy.ndarray:
    """Each series' standard deviation. A flat series gets exactly 0, though its mean is rounded."""
    return numpy.nanstd(values, 0) * (numpy.nanmax(values, 0) > numpy.nanmin(values, 0))
