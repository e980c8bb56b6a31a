"""Signals, such as sound or the readings of sensors, which a model reads sample by sample."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy

from hf_longconv.common.options import described, listed, require, require_positive
from hf_longconv.data import class_folders
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example, sample_rows
from hf_longconv.data.signals import arrays, sound, tables, ts_files
from hf_longconv.data.signals.rows import SAMPLED_ROWS
from hf_longconv.data.signals.stored import UNREADABLE, unpack_signal
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.splits import training_path
from hf_longconv.data.tables import is_table
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.modalities.raw_recipes import signal_recipe
from hf_longconv.training.recipes import Recipe

_MODEL_TYPE = "longconv_signal"
_SIGNALS_FOR_STATISTICS = 2000
_WORDS_A_SENTENCE = 5
_HIGHEST_RATE = 768_000
_KINDS = "WAV or FLAC files, a .ts or .npz file, or a table"


@dataclasses.dataclass(kw_only=True)
class SignalFlags:
    """The flags for reading signals."""

    signal_column_names: list[str] = listed("a table's columns of sound, of lists or of samples; by default found")
    time_axis: Literal["first", "last"] | None = described(
        None, "which of a signal's two axes is time, in arrays and nested lists; by default the longer"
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
    """Signals of any length and number of channels. `unpack_signal` gives the samples of an example's content."""

    plural, column, input_names = "signals", "signal", ["input_values"]
    reading_flags, training_flags = SignalFlags, SignalTrainingFlags
    recorded_flags = ["sampling_rate", "max_signal_length", "random_crop", "random_stretch", "random_sign"]
    models = {_MODEL_TYPE: ("LongConvSignalConfig", "LongConvForAudioClassification")}
    _dataset_layout: tables.Layout  # of the Hub's split that is being read

    @classmethod
    def suits(cls, model: Any) -> bool:
        return model.config.model_type == _MODEL_TYPE

    def recognises(self, path: Path) -> bool:
        if path.is_dir() or class_folders.is_archive(path):
            return self.fills_class_folders(path)
        if not _is_table(path):
            return plain_suffix(str(path)) in (".ts", *arrays.SUFFIXES)
        try:
            records = tables.first_records(path, self._flag_hints())
        except ValueError:  # the reader of texts knows more layouts, and says what is wrong
            return False
        return self._has_signals_and_no_text(records, str(path))

    def recognises_dataset(self, rows: Any) -> bool:
        return self._has_signals_and_no_text(_first_records(rows), self.options.dataset_name)

    def _has_signals_and_no_text(self, records: list[tables.Record], place: str) -> bool:
        names = list(records[0]) if records else []
        try:
            text = names[find_columns(names, ["text"], place)[0]]
        except ValueError:
            text = None
        if text is not None and not self.options.signal_column_names and not tables.holds_numbers(records[0][text]):
            return False
        hints = dataclasses.replace(self._flag_hints(), time_axis="first")  # so that nothing is guessed yet
        layout = tables.find_layout(records, hints, place)
        if layout is not None and layout.kind == "named" and not hints.columns:
            # Beside sentences, a few columns of numbers are facts about a text.
            return not any(len(str(cell).split()) >= _WORDS_A_SENTENCE for row in records for cell in row.values())
        return layout is not None

    # Reading

    def _flag_hints(self) -> Hints:
        options = self.options
        return Hints(options.encoding, options.label_column_name, options.signal_column_names, options.time_axis)

    @functools.cached_property
    def _hints(self) -> Hints:
        """How to read every split. Columns that no numbers put in order are read in the training table's order."""
        hints, path = self._flag_hints(), training_path(self.options)
        if not hints.columns and path is not None and _is_table(path):
            layout = tables.find_layout(tables.first_records(path, hints), hints, str(path))
            if layout is not None and (layout.kind == "named" or (len(layout.columns) > 1 and layout.kind == "lists")):
                return dataclasses.replace(hints, columns=layout.columns)
        return hints

    def suffixes(self) -> Collection[str]:
        return sound.SUFFIXES

    def columns(self) -> list[str]:
        return list(self._hints.columns)

    def dataset_columns(self, rows: Any) -> list[str]:
        self._dataset_layout = tables.layout_of(_first_records(rows), self._hints, self.options.dataset_name)
        return self._dataset_layout.columns

    def reading_settings(self) -> Any:
        return self._hints

    def from_file(self, content: bytes, name: str) -> bytes:
        return sound.decode_sound(content, name)

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> bytes:
        return self._dataset_layout.signal(cells, place, folder)

    def feature(self) -> Any:
        import datasets

        return datasets.Value("large_binary")

    def is_readable(self, content: bytes) -> bool:
        return content != UNREADABLE

    def source_files(self, path: Path) -> list[Path]:
        return [*super().source_files(path), *(tables.sound_files(path, self._hints) if _is_table(path) else ())]

    def splits_in(self, path: Path) -> list[str]:
        return arrays.splits_in(path) if path.suffix.lower() == ".npz" else []

    def read_split(self, path: Path, split: str) -> Iterator[Example]:
        if not (path.is_dir() or class_folders.is_archive(path)):
            return _read_file(path, self._hints, split)
        found = class_folders.suffixes_in(path)
        if (others := found.difference(sound.SUFFIXES)) and others != found:
            warnings.warn(
                f"{path}: its {', '.join(sorted(others))} files are left out, as no known sound", stacklevel=1
            )
        return self.read_labelled(path)

    # Training

    def problem_type(self, labels: Sequence[Sequence[str]]) -> str | None:
        from hf_longconv.data.labels import REGRESSION, SINGLE, is_fractional

        if (path := training_path(self.options)) is not None and plain_suffix(str(path)) == ".ts":
            header = ts_files.read_header(path, self.options.encoding)
            return REGRESSION if ts_files.is_on(header, "targetlabel") else SINGLE
        return REGRESSION if any(len(row) == 1 and is_fractional(row[0]) for row in labels) else None

    def make_processor(self, splits: dict[str, Any], model_type: str, edition: int) -> Any:
        options, rows = self.options, next(iter(splits.values()))
        if source := options.model_name_or_path:
            extractor = _load_extractor(source)
            if options.sampling_rate not in (None, extractor.sampling_rate):
                raise ValueError(f"--sampling_rate does not fit {source}, whose rate is {extractor.sampling_rate}")
            extractor.max_length = options.max_signal_length or extractor.max_length
        else:
            extractor = self.fit_extractor(rows)
        lengths = {len(samples) for samples, _ in _signals(sample_rows(rows, _SIGNALS_FOR_STATISTICS))}
        hints = self._hints
        # `predict` reads files in the same way.
        extractor.reading = {"label": hints.label, "columns": list(hints.columns), "time_axis": hints.time_axis}
        extractor.reading["length"] = lengths.pop() if len(lengths) == 1 else None
        return extractor

    def fit_extractor(self, rows: Any) -> Any:
        """Makes a feature extractor with the rate, the channels and the scale of the training `rows`."""
        from hf_longconv.models.signal.processing import LongConvFeatureExtractor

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
        mean, std = _mean_and_deviation([samples[: options.max_signal_length] for samples, _ in sample])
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
        extractor = _load_extractor(source)
        if path.is_dir() or class_folders.is_archive(path) or path.suffix.lower() in sound.SUFFIXES:
            examples = self.read_unlabelled(path)
        else:
            examples = _read_file(path, self._saved_hints(extractor, path), "test")
        for place, content, _, record in examples:
            if not self.is_readable(content):
                raise ValueError(f"{place} is no readable sound, or is empty")
            _check_fit(extractor, *unpack_signal(content), place)
            yield record, {name: rows[0] for name, rows in self.batch(extractor, [content]).items()}

    def _saved_hints(self, extractor: Any, path: Path) -> Hints:
        """How the model's training data was read, unless flags say otherwise."""
        options, saved = self.options, getattr(extractor, "reading", {})
        columns = options.signal_column_names or saved.get("columns", ())
        label, time_axis = saved.get("label", "label"), options.time_axis or saved.get("time_axis")
        return Hints(options.encoding, label, columns, time_axis, False, extractor.num_channels, saved.get("length"))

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


def _is_table(path: Path) -> bool:
    if not path.is_file() or class_folders.is_archive(path):
        return False
    return is_table(path) or plain_suffix(str(path)) == ".txt"  # UCR's older files


def _read_file(path: Path, hints: Hints, split: str) -> Iterator[Example]:
    if plain_suffix(str(path)) == ".ts":
        return ts_files.read_ts(path, hints)
    if path.suffix.lower() in arrays.SUFFIXES:
        return arrays.read_arrays(path, hints, split)
    if _is_table(path):
        return tables.read_signal_table(path, hints)
    if path.suffix.lower() in sound.SUFFIXES:
        raise ValueError(f"{path} is one recording, with no label; pass a folder with a subfolder for each class")
    raise ValueError(f"{path} is no known kind of file for signals, which come as {_KINDS}")


def _first_records(rows: Any) -> list[tables.Record]:
    """The first rows of a Hub data set, with no sound or image decoded."""
    return rows.with_format("arrow")[:SAMPLED_ROWS].to_pylist()


def _signals(rows: Any) -> Iterator[tuple[numpy.ndarray, int | None]]:
    return (unpack_signal(content) for batch in rows.select_columns("signal").iter(32) for content in batch["signal"])


def _mean_and_deviation(signals: list[numpy.ndarray]) -> tuple[list[float], list[float]]:
    """Each channel's, over its known values. A constant channel gets a deviation of 1."""
    counts = numpy.maximum(sum((~numpy.isnan(samples)).sum(0) for samples in signals), 1)
    mean = sum(numpy.nansum(samples, 0, float) for samples in signals) / counts
    deviation = numpy.sqrt(sum(numpy.nansum((samples - mean) ** 2, 0) for samples in signals) / counts)
    return mean.tolist(), numpy.where(deviation > 1e-9 * abs(mean), deviation, 1).tolist()


def _load_extractor(source: str) -> Any:
    from hf_longconv.models.pretrained import naming_damage
    from hf_longconv.models.signal.processing import LongConvFeatureExtractor

    with naming_damage(source, "the feature extractor"):
        return LongConvFeatureExtractor.from_pretrained(source)
