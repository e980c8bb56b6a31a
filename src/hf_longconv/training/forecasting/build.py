"""Builds a forecasting task: its windows and its model."""

import dataclasses
import functools
import hashlib
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy

from hf_longconv.common.options import described, listed, require
from hf_longconv.data.series.csv_series import Series, SeriesSource, read_series
from hf_longconv.data.series.season import season_of
from hf_longconv.data.splits import SPLITS
from hf_longconv.models.forecasting.configuration import LongConvForecastConfig
from hf_longconv.models.forecasting.modeling import LongConvForForecasting
from hf_longconv.models.pretrained import load_whole, saved_config
from hf_longconv.training.forecasting.task import ForecastTask, Windows
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION

_OTHER_UNITS = 100  # a ratio of deviations
_FLAT_DEVIATION, _LEAST_DEVIATION = 1e-4, 1e-20  # of a series that never varies: a share of its value, and for zeros


@dataclasses.dataclass
class Forecasting(SeriesSource):
    model_name_or_path: str | None = described(None, "a saved forecaster, to use or to start from")
    split_steps: list[int] = listed("steps for training, validation and testing; by default 70, 10 and 20 in a hundred")
    sample_series: bool = described(
        False, "a row is a window of one series, and not of all, so that a batch stays small"
    )

    def __post_init__(self) -> None:
        fits = not self.split_steps or (len(self.split_steps) == 3 and min(self.split_steps) >= 0)
        require(self, "split_steps", fits, "three numbers, each at least 0")


def forecasting_task(
    options: Forecasting, fields: dict[str, Any], trains: bool = True, edition: int = EDITION
) -> ForecastTask:
    """`fields` are those of the model's config that the user has set."""
    source = options.model_name_or_path
    if not (source or trains):
        raise ValueError("--max_steps 0 needs a trained model, as --model_name_or_path")
    config = saved_config(LongConvForecastConfig, source, fields) if source else LongConvForecastConfig(**fields)
    context, horizon = int(config.context_length or 0), config.prediction_length
    if source and not options.target_column_names and not trains:
        options = dataclasses.replace(options, target_column_names=config.series_names or [])
    series = read_series(options, horizon)
    ends = split_ends(options, len(series.values), horizon)
    season = season_of(series, ends[0])

    splits = {}
    for split, (start, end) in zip(SPLITS, itertools.pairwise([0, *ends]), strict=True):
        if (split != "train" or trains) and len(
            windows := Windows(series.values, start, end, context, horizon, season, options.sample_series)
        ):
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
    model = (
        load_whole(LongConvForForecasting, source, config=config)
        if source
        else built_if_it_fits(LongConvForForecasting, config)
    )

    facts: dict[str, Any] = {f"{split}_windows": len(windows.nows) for split, windows in splits.items()}
    facts |= {"missing_values": int(numpy.isnan(series.values).sum()), "model_name_or_path": source, "season": season}
    facts["sample_series"] = options.sample_series
    facts["data_checksum"] = hashlib.sha256(series.values[: ends[1]].astype("<f4").tobytes()).hexdigest()[:16]
    return ForecastTask(
        model=model,
        options=options,
        splits=splits,
        collate=dict,
        rebuild=functools.partial(forecasting_task, options, fields, trains),
        main_metric="mse",
        greater_is_better=False,
        data_name=Path(str(options.train_file)).name,
        facts=facts,
        series=series,
        season=season,
    )


def split_ends(options: Forecasting, steps: int, horizon: int) -> list[int]:
    if not options.split_steps:
        validation, test = (max(horizon, round(share * steps)) for share in (0.1, 0.2))
        return [max(0, end) for end in (steps - validation - test, steps - test, steps)]
    require(options, "split_steps", sum(options.split_steps) <= steps, f"at most the file's {steps:,} in all")
    return list(itertools.accumulate(options.split_steps))


def _is_in_saved_units(series: Series, config: LongConvForecastConfig) -> bool:
    if series.names != config.series_names:
        return False
    ratios = _deviations(series.values) / config.series_std
    for name in itertools.compress(
        series.names, (ratios > _OTHER_UNITS) | ((ratios > 0) & (ratios < 1 / _OTHER_UNITS))
    ):
        warnings.warn(f"{name!r} is on another scale than in training, so this file's own is used", stacklevel=3)
        return False
    return True


def _set_units(config: LongConvForecastConfig, series: Series, steps: int, path: str, edition: int) -> None:
    values = series.values[:steps]
    for name in itertools.compress(series.names, numpy.isnan(values).all(0)):
        raise ValueError(f"column {name!r} of {path} has no value in its first {steps:,} steps")
    config.series_names, config.series_mean = series.names, numpy.nanmean(values, 0).tolist()
    deviations = _deviations(values)
    if edition > 1:  # a flat series needs a unit too, which must follow its own
        flat = (_FLAT_DEVIATION * numpy.abs(config.series_mean)).clip(_LEAST_DEVIATION)
        deviations = numpy.where(deviations, deviations, _deviations(series.values))
    config.series_std = numpy.where(deviations, deviations, flat if edition > 1 else 1).tolist()


def _deviations(values: numpy.ndarray) -> numpy.ndarray:
    """Exactly 0 for a flat series, whose mean is rounded."""
    return numpy.nanstd(values, 0) * (numpy.nanmax(values, 0) > numpy.nanmin(values, 0))
