"""The flags that say where data is and how to read it. This module imports nothing heavy."""

import dataclasses
from pathlib import Path
from typing import Literal

from hf_longconv.common.options import described, listed, require
from hf_longconv.data.splits import given_files

_ENCODING = "the encoding of files that are not UTF-8 and have no byte-order mark"
DECIMAL = "the decimal mark, where the numbers alone do not show it"


@dataclasses.dataclass(kw_only=True)
class Encoded:
    """The flag for the encoding of text files, which every source of data has."""

    encoding: str | None = described(None, _ENCODING)

    def check_files(self) -> None:
        """Raises if a named file or folder is missing."""
        for path in (*given_files(self).values(), Path(getattr(self, "data_dir", None) or ".")):
            if not path.exists():
                raise FileNotFoundError(f"{path} does not exist: it is not a file or a folder")


@dataclasses.dataclass(kw_only=True)
class SplitFiles(Encoded):
    """The flags that name a file or a folder for each split."""

    train_file: str | None = described(None, "the training data: a file, or a folder of them")
    validation_file: str | None = described(None, "picks the best checkpoint; by default a share of the training data")
    test_file: str | None = described(None, "scored once, with the best checkpoint")
    validation_split_percentage: float = described(10.0, "the share that is held out if there is no validation data")

    def __post_init__(self) -> None:
        require(self, "validation_split_percentage", 0 < self.validation_split_percentage < 100, "between 0 and 100")


@dataclasses.dataclass(kw_only=True)
class SplitsOrHub(SplitFiles):
    """The flags that name a file for each split, or one folder of all splits, or a data set on the Hub."""

    data_dir: str | None = described(None, "a folder with parts named train, validation and test")
    dataset_name: str | None = described(None, "a data set on the Hub")
    dataset_config_name: str | None = described(None, "the configuration of that data set")


@dataclasses.dataclass(kw_only=True)
class CorpusSource(SplitsOrHub):
    """The flags that name the text for a language model."""

    validation_split_percentage: float = described(5.0, "the share that is held out if there is no validation data")
    text_column_name: str = described("text", "the column of texts, in any letter case")
    wikitext_rows: bool = described(False, "rows are the lines of one text; on for a Hub data set named wikitext")
    keep_gutenberg_licence: bool = described(False, "read the notices around a book from Project Gutenberg too")
    streaming: bool | None = described(None, "tokenise while training; by default if the files are over 1 GB")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dataset_name is None:
            require(self, "dataset_config_name", self.dataset_config_name is None, "left out without --dataset_name")


@dataclasses.dataclass
class SeriesSource(Encoded):
    """The flags that name a table of time series, and say how to read it."""

    train_file: str | None = described(None, "a table with a row for each time, or for each time and series")
    target_column_names: list[str] = listed("the series to forecast; by default every column of numbers")
    time_column_name: str | None = described(
        None, "the column of times; by default the first of dates, or one named like `time`"
    )
    id_column_names: list[str] = listed(
        "the columns that say which series a row is of; by default found, if times repeat"
    )
    missing_values: list[str] = listed("marks of a gap besides outliers like -9999; `none` makes those data")
    date_format: str | None = described(
        None, "the dates' format, as `strptime` takes it, where the dates alone do not show it"
    )
    decimal: Literal[".", ","] | None = described(None, DECIMAL)


@dataclasses.dataclass(kw_only=True)
class RunSource(SplitFiles):
    """The flags that name runs of fMRI, each a .npy, CSV or TSV file."""

    validation_split_percentage: float = described(20.0, "the share of runs held out if there is no validation data")
    sampling_interval: float | None = described(None, "in seconds, for runs with no `RepetitionTime` in a .json")
    run_length: int | None = described(None, "each file holds several runs of this many time points")
    label_column_name: str | None = described(None, "a column that marks events' onsets, and is else empty or 0")
    decimal: Literal[".", ","] | None = described(None, DECIMAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "sampling_interval", self.sampling_interval is None or self.sampling_interval > 0, "above 0")
        require(self, "run_length", self.run_length is None or self.run_length >= 2, "at least 2")
