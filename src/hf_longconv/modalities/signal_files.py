"""Recognises and reads signals and sound."""

import collections
import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example
from hf_longconv.data.other_kinds import refuse_other_kind
from hf_longconv.data.signals import arrays, sound, tables, ts_files
from hf_longconv.data.signals.layout import TableLayout, find_layout, holds_numbers
from hf_longconv.data.signals.rows import SAMPLED_ROWS, Record
from hf_longconv.data.signals.stored import UNREADABLE, in_float32, unpack_signal
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.splits import training_path
from hf_longconv.data.tables import is_table
from hf_longconv.data.walking import Member, files_of, is_collection, warn_of_left_out
from hf_longconv.modalities.reader import Reader

_WORDS_A_SENTENCE = 5
_METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # as `datasets` names the table of a folder
_PLAIN = ("", ".txt", ".dat", ".data")  # the endings of tables in the UCR and UCI archives
_RESAMPLERS_REACH = 512  # samples


class SignalFiles(Reader):
    """Reads signals. `unpack_signal` gives the samples of an example's content."""

    plural, column = "signals", "signal"
    _dataset_layout: TableLayout  # of the Hub's split that is being read

    def recognises(self, path: Path) -> bool:
        try:
            if (file := self._table_of(path)) is None:
                return self.fills_class_folders(path) or plain_suffix(str(path)) in (".ts", *arrays.SUFFIXES)
            records = tables.SignalTable(file, self._flag_hints()).first_records
        except ValueError:  # the reader of texts knows more layouts, and says what is wrong
            return False
        return self._has_signals_and_no_text(records, str(path))

    def recognises_dataset(self, rows: Any) -> bool:
        return self._has_signals_and_no_text(_first_records(rows), self.options.dataset_name)

    def _has_signals_and_no_text(self, records: list[Record], place: str) -> bool:
        names = list(records[0]) if records else []
        try:
            text = names[find_columns(names, ["text"], place)[0]]
        except ValueError:
            text = None
        if text is not None and not self.options.signal_column_names and not holds_numbers(records[0][text]):
            return False
        hints = dataclasses.replace(
            self._flag_hints(), time_axis="first", segment_unit="unused"
        )  # so that nothing is guessed yet
        layout = find_layout(records, hints, place)
        if layout is not None and layout.kind == "named" and not hints.columns:
            # Beside sentences, a few columns of numbers are facts about a text.
            return not any(len(str(cell).split()) >= _WORDS_A_SENTENCE for row in records for cell in row.values())
        return layout is not None

    def _table_of(self, path: Path) -> Path | None:
        """The table that `path` is or, for a folder, its table of labelled sound. None for data of another kind."""
        if not is_collection(path):
            return path if path.is_file() and (plain_suffix(str(path)) in _PLAIN or is_table(path)) else None
        return next(filter(self._labels_sound, filter(Path.is_file, (path / name for name in _METADATA))), None)

    def _labels_sound(self, file: Path) -> bool:
        """Whether a folder's `file` is a table with labels, whose first sound is there."""
        try:
            table = tables.SignalTable(file, dataclasses.replace(self._flag_hints(), segment_unit="unused"))
            return bool(table.label) and any(map(Path.is_file, table.sound_files()[:1]))
        except ValueError:  # it is then named as a file that is left out
            return False

    def _flag_hints(self) -> Hints:
        options = self.options
        flags = {
            name: getattr(options, name) for name in ("encoding", "time_axis", "decimal", "sound_dir", "segment_unit")
        }
        return Hints(label=getattr(options, "label_column_name", "label"), columns=options.signal_column_names, **flags)

    @functools.cached_property
    def _training_table(self) -> tables.SignalTable | None:
        file = (path := training_path(self.options)) and self._table_of(path)
        return tables.SignalTable(file, self._flag_hints()) if file else None

    @functools.cached_property
    def hints(self) -> Hints:
        """How the training data is read, and so how all other data is."""
        return self._training_table.hints_for_others() if self._training_table else self._flag_hints()

    @functools.cached_property
    def seconds(self) -> float:
        """How much of a recording is decoded: what the model reads, and a little more."""
        samples, rate = self.cut() if self.edition > 2 else (None, None)
        return seconds_for(samples, rate or (samples and self._commonest_rate()))

    def cut(self) -> tuple[int | None, int | None]:
        """The most samples that the model will read, and their rate, where those are known before the data is read."""
        options = self.options
        if not options.model_name_or_path:
            return options.max_signal_length, options.sampling_rate
        saved = load_extractor(options.model_name_or_path)
        return options.max_signal_length or (None if options.uncut else saved.max_length), saved.sampling_rate

    def _commonest_rate(self) -> int | None:
        """That of the training data, from the first sample of each recording. None if it is no sound."""
        peeking, rates = copy.copy(self), collections.Counter[int]()
        peeking.seconds, path = 1e-9, training_path(self.options)
        with warnings.catch_warnings(action="ignore"):  # the data is read again
            for content in filter(
                self.is_readable, (x.content for x in (peeking.read_split(path, "train") if path else ()))
            ):
                if (rate := unpack_signal(content)[1]) is None:
                    return None
                rates[rate] += 1
        return max(rates, key=lambda rate: (rates[rate], rate), default=None)

    def suffixes(self) -> Collection[str]:
        return sound.SUFFIXES

    def columns(self) -> list[str]:
        return list(self.hints.columns)

    def dataset_columns(self, rows: Any) -> list[str]:
        self._dataset_layout = tables.layout_of(_first_records(rows), self.hints, self.options.dataset_name)
        tables.warn_of_doubts(self._dataset_layout, rows.column_names, self.hints, self.options.dataset_name)
        return self._dataset_layout.columns

    def reading_settings(self) -> Any:
        return self.hints, self.seconds, self.edition

    def from_file(self, content: bytes, name: str) -> bytes:
        return sound.decode_sound(content, name, self.seconds)

    def from_member(self, member: Member, place: str) -> bytes:
        return sound.decode_sound(member.source(), place, self.seconds)

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> bytes:
        hints = dataclasses.replace(self.hints, seconds=self.seconds)
        content = self._dataset_layout.signal(
            cells, place, Path(hints.sound_dir or folder), hints, hints.decimal or "."
        )
        return content if self.edition > 2 else in_float32(content)

    def feature(self) -> Any:
        import datasets

        return datasets.Value("large_binary")

    def is_readable(self, content: bytes) -> bool:
        return content != UNREADABLE

    def source_files(self, path: Path) -> list[Path]:
        file = self._table_of(path)
        return [*files_of(path), *(tables.SignalTable(file, self.hints).sound_files() if file else ())]

    def splits_in(self, path: Path) -> list[str]:
        if file := self._table_of(path):
            return tables.SignalTable(file, self.hints).splits()
        return arrays.splits_in(path) if path.suffix.lower() == ".npz" else []

    def read_split(self, path: Path, split: str) -> Iterator[Example]:
        if (file := self._table_of(path)) is None and is_collection(path):
            return self.read_labelled(path)
        if file not in (None, path):
            listed = {*self.source_files(Path(str(file)))}
            others = (other.relative_to(path) for other in files_of(path) if other not in listed)
            warn_of_left_out(path, others, f"only the files that {Path(str(file)).name} lists are")
        is_training_file = path == training_path(self.options)
        if file and not is_training_file and self.splits_in(path):
            warnings.warn(f"{path} holds several splits, and only its {split} rows are read", stacklevel=1)
        hints = self._flag_hints() if is_training_file else self.hints
        examples = self.read_file(file or path, hints, split)
        return examples if self.edition > 2 else (x._replace(content=in_float32(x.content)) for x in examples)

    def read_file(self, path: Path, hints: Hints, split: str) -> Iterator[Example]:
        """The examples of a file that holds many. With no need for labels, those of all of a table's splits."""
        if plain_suffix(str(path)) == ".ts":
            return ts_files.read_ts(path, hints)
        if path.suffix.lower() in arrays.SUFFIXES:
            return arrays.read_arrays(path, hints, split)
        if path.suffix.lower() in sound.SUFFIXES:
            raise ValueError(f"{path} is one recording, with no label; pass a folder with a subfolder for each class")
        if self._table_of(path) is None:
            refuse_other_kind(path, hints.encoding)
            raise ValueError(f"{path} is no known kind of file for signals. If it is a table, name it .csv or .txt")
        table = tables.SignalTable(path, dataclasses.replace(hints, seconds=self.seconds))
        return table.examples(split if hints.needs_labels else None)

    def describe_source(self, path: Path) -> str:
        if self._training_table:
            return self._training_table.describe()
        if path.suffix.lower() == ".npz":
            return arrays.describe(path, self.hints)
        return super().describe_source(path) if is_collection(path) else "the label from the end of each line"

    def problem_type(self, labels: Sequence[Sequence[str]]) -> str | None:
        from hf_longconv.data.labels import REGRESSION, SINGLE, is_fractional

        if (path := training_path(self.options)) is not None and plain_suffix(str(path)) == ".ts":
            header = ts_files.read_header(path, self.options.encoding)
            return REGRESSION if ts_files.is_on(header, "targetlabel") else SINGLE
        return REGRESSION if any(is_fractional(name) for row in labels for name in row) else None

    def saved_hints(self, extractor: Any, config: Any) -> Hints:
        """How the model's training data was read, unless flags say otherwise."""
        from hf_longconv.data.labels import SINGLE

        flags = {name: value for name, value in vars(self._flag_hints()).items() if value and name != "label"}
        saved = getattr(extractor, "reading", {})
        known = {"channels": extractor.num_channels, "has_classes": config.problem_type == SINGLE}
        return Hints(**saved | flags | known | {"needs_labels": False})


def load_extractor(source: str) -> Any:
    from hf_longconv.integration.pretrained import naming_damage
    from hf_longconv.models.feature_extraction_longconv import LongConvFeatureExtractor

    with naming_damage(source, "the feature extractor"):
        return LongConvFeatureExtractor.from_pretrained(source)


def seconds_for(samples: int | None, rate: int | None) -> float:
    """The seconds of sound that give so many `samples`, once resampled to `rate`."""
    return (samples + _RESAMPLERS_REACH) / rate if samples and rate else math.inf


def _first_records(rows: Any) -> list[Record]:
    """The first rows of a Hub data set, with no sound or image decoded."""
    return rows.with_format("arrow")[:SAMPLED_ROWS].to_pylist()
