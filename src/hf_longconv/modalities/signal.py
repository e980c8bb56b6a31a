"""Signals, such as sound or the readings of sensors, which a model reads sample by sample."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy

from hf_longconv.common.options import described, listed, require, require_positive
from hf_longconv.data.examples import sample_rows
from hf_longconv.data.signals import sound
from hf_longconv.data.signals.stored import unpack_signal
from hf_longconv.data.signals.values import SAVED
from hf_longconv.data.sources import DECIMAL
from hf_longconv.data.walking import is_collection
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.modalities.raw_recipes import signal_recipe
from hf_longconv.modalities.signal_files import SignalFiles, load_extractor, seconds_for
from hf_longconv.training.fine_tuning import are_in_other_units
from hf_longconv.training.recipes import Recipe

_MODEL_TYPE = "longconv_signal"
_SIGNALS_FOR_STATISTICS, _SIGNALS_DESCRIBED = 2000, 200
_FEW_SIGNALS, _FEWEST_STEPS = 16, 16
_HIGHEST_RATE = 768_000


@dataclasses.dataclass(kw_only=True)
class SignalFlags:
    """The flags for reading signals."""

    signal_column_names: list[str] = listed("a table's columns of sound, of lists or of samples; by default found")
    time_axis: Literal["first", "last"] | None = described(
        None, "which of a signal's two axes is time, in arrays and nested lists; by default the longer"
    )
    decimal: Literal[".", ","] | None = described(None, DECIMAL)
    sound_dir: str | None = described(None, "the folder at which a table's paths of sound start; by default its own")
    segment_unit: Literal["seconds", "samples", "unused"] | None = described(
        None, "what the columns `start` and `stop` of a table of sound count; by default seconds if they have fractions"
    )


@dataclasses.dataclass(kw_only=True)
class SignalTrainingFlags(SignalFlags):
    """The flags for training on signals."""

    sampling_rate: int | None = described(None, "sound is resampled to this rate; by default the commonest")
    max_signal_length: int | None = described(None, "signals are cut to this many samples")
    random_crop: float = described(0.0, "training cuts up to this share off the ends of a signal")
    random_stretch: float = described(0.0, "training plays a signal up to about this share faster or slower")
    random_sign: bool = described(False, "training multiplies half of the signals by -1, as suits sound")

    def __post_init__(self) -> None:
        for name in ("random_crop", "random_stretch"):
            require(self, name, 0 <= getattr(self, name) < 1, "at least 0 and below 1")
        require_positive(self, "sampling_rate", "max_signal_length")
        require(self, "sampling_rate", (self.sampling_rate or 0) <= _HIGHEST_RATE, f"at most {_HIGHEST_RATE:,}")


class Signals(Modality):
    """Signals of any length and number of channels."""

    reader: SignalFiles
    reader_class, input_names = SignalFiles, ["input_values"]
    reading_flags, training_flags = SignalFlags, SignalTrainingFlags
    recorded_flags = ["sampling_rate", "max_signal_length", "random_crop", "random_stretch", "random_sign"]
    models = {_MODEL_TYPE: ("LongConvSignalConfig", "LongConvForAudioClassification")}

    @classmethod
    def suits(cls, model: Any) -> bool:
        return model.config.model_type == _MODEL_TYPE

    def check_split(self, rows: Any, name: str) -> None:
        from hf_longconv.data.labels import NO_LABELS_FOR_STEPS

        sample = sample_rows(rows, _FEW_SIGNALS)
        counts = zip(map(len, sample["labels"][:]), _signals(sample), strict=True)
        if not self.options.problem_type and all(count == len(x) >= _FEWEST_STEPS for count, (x, _) in counts):
            raise ValueError(f"{name} has a label for each sample of a signal. {NO_LABELS_FOR_STEPS}")

    def make_processor(self, splits: dict[str, Any], model_type: str, edition: int) -> Any:
        options, rows = self.options, next(iter(splits.values()))
        if source := options.model_name_or_path:
            extractor = load_extractor(source)
            if options.sampling_rate not in (None, extractor.sampling_rate):
                raise ValueError(f"--sampling_rate does not fit {source}, whose rate is {extractor.sampling_rate}")
            extractor.max_length = self.reader.cut()[0]
        else:
            extractor = self.fit_extractor(rows)
        lengths = {len(samples) for samples, _ in _signals(sample_rows(rows, _SIGNALS_FOR_STATISTICS))}
        # `predict` reads files in the same way.
        extractor.reading = {name: getattr(self.reader.hints, name) for name in SAVED}
        extractor.reading["length"] = lengths.pop() if len(lengths) == 1 else None
        return extractor

    def renew_processor(self, processor: Any, rows: Any) -> list[str]:
        kept = [f"its cut to {processor.max_length:,} samples, which --uncut lifts"] if processor.max_length else []
        kept = [] if self.options.max_signal_length else kept
        if processor.scale_each:
            return [*kept, f"its rate of {processor.sampling_rate} Hz"]
        sample = [samples for samples, _ in _signals(sample_rows(rows, _SIGNALS_FOR_STATISTICS))]
        for samples in sample:
            _check_fit(processor, samples, None, "a training signal")
        mean, std = mean_and_deviation([samples[: processor.max_length] for samples in sample])
        if not are_in_other_units(mean, std, processor.mean, processor.std):
            return [*kept, "the scale of its inputs"]
        warnings.warn("these signals are in other units than the model's, so their own scale is used", stacklevel=1)
        processor.mean, processor.std = mean, std
        return kept

    def describe_inputs(self, processor: Any, rows: Any) -> str:
        lengths = [len(x) for x in self._scaled_sample(processor, sample_rows(rows, _SIGNALS_DESCRIBED))]
        span, count = " to ".join(f"{n:,}" for n in sorted({min(lengths), max(lengths)})), processor.num_channels
        names = f" ({', '.join(self.reader.hints.channel_names)})" if self.reader.hints.channel_names else ""
        rate = f" at {processor.sampling_rate} Hz" if processor.sampling_rate else ""
        subject = "A signal has" if len(rows) <= _SIGNALS_DESCRIBED else f"In {_SIGNALS_DESCRIBED} rows, a signal has"
        return f"{subject} {count} channel{'s' * (count > 1)}{names} of {span} samples{rate}."

    def fit_extractor(self, rows: Any) -> Any:
        """Makes a feature extractor with the rate, the channels and the scale of the training `rows`."""
        from hf_longconv.models.feature_extraction_longconv import LongConvFeatureExtractor

        options = self.options
        formats = [(rate, samples.shape[1]) for samples, rate in _signals(rows)]
        rates, counts = (collections.Counter(column) for column in zip(*formats, strict=True))
        rate, channels = max(rates, key=lambda rate: (rates[rate], rate or 0)), counts.most_common(1)[0][0]
        if rate is not None:
            channels = channels if len(counts) == 1 and channels > 2 else 1  # more than two are an array of sensors
            rate = options.sampling_rate or rate
            return LongConvFeatureExtractor(rate, channels, scale_each=True, max_length=options.max_signal_length)
        require(options, "sampling_rate", options.sampling_rate is None, "left out for signals that are not sound")
        if len(counts) > 1:
            raise ValueError(f"the training signals differ in their number of channels: {sorted(counts)}")
        sample = _signals(sample_rows(rows, _SIGNALS_FOR_STATISTICS))
        mean, std = mean_and_deviation([samples[: options.max_signal_length] for samples, _ in sample])
        return LongConvFeatureExtractor(None, channels, mean, std, max_length=options.max_signal_length)

    def config_fields(self, processor: Any, model_type: str) -> dict[str, Any]:
        return {"num_channels": processor.num_channels}

    def fit_fresh_model(self, model: Any, processor: Any, rows: Any) -> None:
        if model.config.whitens_frames:
            model.fit_whitening(self._scaled_sample(processor, rows))

    def _scaled_sample(self, extractor: Any, rows: Any) -> Iterator[Any]:
        """Some of the signals of `rows`, as the model reads them."""
        for row in sample_rows(rows, _SIGNALS_FOR_STATISTICS):
            _check_fit(extractor, *unpack_signal(row["signal"]), "a training signal")
            yield self.batch(extractor, [row["signal"]])["input_values"][0]

    def adapt(self, processor: Any, config: Any, splits: dict[str, Any]) -> dict[str, Any]:
        for split, rows in splits.items():
            for samples, rate in _signals(rows):
                _check_fit(processor, samples, rate, f"a signal of the {split} data")
        return {}

    def batch(self, processor: Any, contents: list[Any]) -> Tensors:
        import torch

        padded = processor([model_samples(processor, content) for content in contents], return_tensors="np")
        return {name: torch.from_numpy(values) for name, values in padded.items()}

    def augment(self, batch: Tensors) -> Tensors:
        from hf_longconv.modalities.signal_changes import crop_and_stretch, flip_signs

        options, values, mask = self.options, batch["input_values"], batch["attention_mask"]
        if options.random_crop or options.random_stretch:
            values, mask = crop_and_stretch(values, mask, options.random_crop, options.random_stretch)
        return {**batch, "input_values": flip_signs(values) if options.random_sign else values, "attention_mask": mask}

    def default_recipe(self, rows: Any, fields: dict[str, Any]) -> Recipe:
        extractor = self.fit_extractor(rows)
        lengths = list(map(len, self._scaled_sample(extractor, rows)))
        return signal_recipe(len(rows), lengths, extractor.num_channels, extractor.sampling_rate is not None, fields)

    # Applying a saved model

    def encode_file(self, model: Any, source: str, path: Path) -> Iterator[tuple[dict[str, Any], Tensors]]:
        extractor = load_extractor(source)
        self.reader.seconds = seconds_for(extractor.max_length, extractor.sampling_rate)
        if is_collection(path) or path.suffix.lower() in sound.SUFFIXES:
            examples = self.reader.read_unlabelled(path)
        else:
            examples = self.reader.read_file(path, self.reader.saved_hints(extractor, model.config), "test")
        for place, content, _, record in examples:
            if not self.reader.is_readable(content):
                raise ValueError(f"{place} is no readable sound: it is damaged, cut short, empty or of unknown length")
            _check_fit(extractor, *unpack_signal(content), place)
            yield record, {name: rows[0] for name, rows in self.batch(extractor, [content]).items()}

    def body_inputs(self, model: Any, batch: Tensors) -> Tensors:
        return dict(zip(("input_values", "attention_mask"), model.frames(**batch), strict=True))


def model_samples(extractor: Any, content: bytes) -> numpy.ndarray:
    """A stored signal's `(samples, channels)`, at the extractor's rate and with its channels, but not yet scaled."""
    samples, rate = unpack_signal(content)
    if rate is None:
        return samples
    return sound.converted(samples, rate, extractor.sampling_rate, extractor.num_channels == 1)


def _check_fit(extractor: Any, samples: numpy.ndarray, rate: int | None, place: str) -> None:
    if rate is not None and extractor.sampling_rate is None:
        raise ValueError(f"{place} is sound, and the model reads signals that have no sampling rate")
    found, wanted = samples.shape[1], extractor.num_channels
    if found != wanted and not (rate and wanted == 1):
        hint = ". An array's first axis is its rows, even if it holds only one" * (".np" in place)
        raise ValueError(f"{place} has {found} channel{'s' * (found != 1)}, and the model reads {wanted}{hint}")


def _signals(rows: Any) -> Iterator[tuple[numpy.ndarray, int | None]]:
    return (unpack_signal(content) for batch in rows.select_columns("signal").iter(32) for content in batch["signal"])


def mean_and_deviation(signals: list[numpy.ndarray]) -> tuple[list[float], list[float]]:
    """Each channel's, over its known values. A constant channel gets a deviation of 1."""
    counts = numpy.maximum(sum((~numpy.isnan(samples)).sum(0) for samples in signals), 1)
    mean = sum(numpy.nansum(samples, 0, float) for samples in signals) / counts
    deviation = numpy.sqrt(sum(numpy.nansum((samples - mean) ** 2, 0) for samples in signals) / counts)
    return mean.tolist(), numpy.where(deviation > 1e-9 * abs(mean), deviation, 1).tolist()
