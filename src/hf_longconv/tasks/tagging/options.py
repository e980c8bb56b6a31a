"""The flags of tagging."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

from hf_longconv.common.options import described, listed, require, require_positive
from hf_longconv.data.records import is_parquet
from hf_longconv.data.sequence_files import is_sequence_file
from hf_longconv.data.signals.recordings import RecordingFile
from hf_longconv.data.signals.values import Hints
from hf_longconv.data.sources import DECIMAL, SplitFiles
from hf_longconv.data.splits import SPLITS, given_files
from hf_longconv.modalities.dna import Dna
from hf_longconv.tasks.classification.options import Reading

# A tagger does not pool. The others would let a tag depend on where a window starts.
UNUSED_FIELDS = ["pooling", "pair_head", "classifier_bias", "tie_word_embeddings"]
UNUSED_FIELDS += ["bigram_buckets", "butterfly_block_size", "attention_layers"]
DNA_FLAGS = ["train_labels", "validation_labels", "test_labels", "feature_types", "reverse_complement", "base_mutation"]
SIGNAL_FLAGS = ["label_column_name", "signal_column_names", "id_column_names", "problem_type", "time_axis", "decimal"]
SIGNAL_FLAGS += ["random_gain", "random_stretch"]
CHANGES = ["base_mutation", "random_gain", "random_stretch"]
_IDS = "the columns that say which recording a row is of"


def is_tagger(model: Any) -> bool:
    """Whether a saved model tags signals or DNA."""
    name = type(model).__name__
    return name.endswith("AudioFrameClassification") or (name.endswith("TokenClassification") and Dna.suits(model))


def refuse_flags(options: Any, names: list[str], reason: str) -> None:
    """Raises if one of these flags is set."""
    for name in names:
        require(options, name, getattr(options, name) in (None, [], 0), f"left out {reason}")


@dataclasses.dataclass(kw_only=True)
class TaggerReading(Reading):
    """How `predict` reads a file for a tagger."""

    id_column_names: list[str] = listed(_IDS)


@dataclasses.dataclass(kw_only=True)
class Tagging(SplitFiles):
    """The data and the model of a tagger's run."""

    train_file: str | None = described(None, "FASTA; or signals, as a table with a row for each time, lists or arrays")
    train_labels: str | None = described(None, "the annotations of DNA, as GFF3 or BED")
    validation_labels: str | None = described(None, "those of --validation_file")
    test_labels: str | None = described(None, "those of --test_file")
    feature_types: list[str] = listed("the features of GFF3 that are the classes; by default CDS and intron")
    reverse_complement: bool | None = described(None, "read both strands; by default if both have annotations")
    base_mutation: float = described(0.0, "the share of the bases that training draws anew")
    label_column_name: list[str] = listed("the column of classes, or one or more of numbers; by default `label`")
    signal_column_names: list[str] = listed("the inputs; by default all other columns of numbers, but for times")
    id_column_names: list[str] = listed(_IDS)
    problem_type: Literal["single_label_classification", "regression"] | None = described(
        None, "by default regression if the labels have fractions, or are over 50 different numbers"
    )
    time_axis: Literal["first", "last"] | None = described(
        None, "of a signal in arrays and lists; by default the longer"
    )
    decimal: Literal[".", ","] | None = described(None, DECIMAL)
    random_gain: float = described(0.0, "training scales and shifts a signal by about this share of its deviation")
    random_stretch: float = described(0.0, "training plays a signal up to about this share faster or slower")
    model_name_or_path: str | None = described(None, "a saved model to start from, with any head")
    window_length: int = described(2048, "training reads random windows of this many positions")
    window_margin: int = described(
        0, "the positions that have no loss where a window cuts a record, for lack of context"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "window_length")
        require(self, "window_margin", self.window_margin >= 0, "at least 0")
        for name in CHANGES:
            require(self, name, 0 <= getattr(self, name) < 1, "at least 0 and below 1")

    def reads_dna(self) -> bool:
        """Whether the data is DNA, and not signals."""
        path = next(iter(given_files(self).values()))
        is_text = not (path.suffix.lower() in (".npz", ".npy") or is_parquet(path))
        return any(getattr(self, f"{split}_labels") for split in SPLITS) or (
            is_text and is_sequence_file(path, self.encoding)
        )

    def check_files(self) -> None:
        """Checks that DNA has its annotations, and that a table has its columns."""
        super().check_files()
        if not (files := given_files(self)):
            raise ValueError("name the data with --train_file")
        if folder := next(filter(Path.is_dir, files.values()), None):
            raise ValueError(f"{folder} is a folder, and tagging reads one file for each split")
        if not self.reads_dna():
            refuse_flags(self, DNA_FLAGS, "for signals")
            if not self.model_name_or_path:  # that has the columns' names
                self.signal_file(next(iter(files.values())))
            return
        refuse_flags(self, SIGNAL_FLAGS, "for DNA")
        for split in SPLITS:
            labels = getattr(self, f"{split}_labels")
            if (split in files) != bool(labels):
                raise ValueError(f"DNA needs both --{split}_file, as FASTA, and --{split}_labels, as GFF3 or BED")
            if labels and not Path(labels).is_file():
                raise FileNotFoundError(f"{labels} does not exist: it is not a file")

    def signal_file(self, path: Path) -> RecordingFile:
        """Opens a file of signals as the flags say."""
        hints = Hints(self.encoding, columns=self.signal_column_names, time_axis=self.time_axis, decimal=self.decimal)
        return RecordingFile(path, hints, self.label_column_name or ["label"], self.id_column_names)
