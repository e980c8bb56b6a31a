"""Finds the splits of a classification task: in the LRA release, on the Hub, or in the user's files."""

import dataclasses
import functools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import datasets
from datasets import Dataset

from hf_longconv.common.wording import some_quoted
from hf_longconv.data import class_folders
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example
from hf_longconv.data.labels import REGRESSION
from hf_longconv.data.lra import release
from hf_longconv.data.splits import SPLITS, draw_held_out, files_in_folder, given_files, load_hub_splits, title_of
from hf_longconv.data.tables import Row, left_out_columns
from hf_longconv.data.walking import is_collection
from hf_longconv.modalities import MODALITIES
from hf_longconv.modalities.base import Modality
from hf_longconv.modalities.reader import Reader
from hf_longconv.tasks.classification.rows import collect


@dataclasses.dataclass
class Splits:
    """The rows of each split, and what the results say about them."""

    data: dict[str, Dataset]
    description: str
    is_generated: bool = False
    skipped_images: int = 0
    class_names: list[str] | None = None  # in the order that the source gives
    problem_type: str | None = None  # that of the flag, or else the one that the data implies
    source: str = ""  # a sentence on where the labels and the inputs are
    draws_validation: bool = False


def load_splits(modality: Modality, known: Collection[str] | None = (), checks: bool = True) -> Splits:
    """Reads the data that the modality's flags name, and draws a validation split if there is none.

    Args:
        known: The labels that need no training example, such as a saved model's. None means that no label needs one.
        checks: Whether to run the modality's `check_split` on each split.
    """
    reader, source, files = modality.reader, modality.options, given_files(modality.options)
    if sum(map(bool, (source.dataset_name, source.data_dir, files))) != 1:
        raise ValueError("name the data with exactly one of --dataset_name, --data_dir and --train_file")
    if (source.dataset_name and not reader.comes_from_hub) or (files and not reader.comes_as_files):
        raise ValueError(f"--task {source.task} reads the LRA release, or what `generate-data` wrote; pass --data_dir")
    if source.dataset_name:
        splits = _from_hub(reader)
    elif files:
        title = next(iter(files.values())).name if reader.comes_from_hub else source.task
        splits = _from_files(reader, title, {split: [path] for split, path in files.items()})
    else:
        root = Path(source.data_dir)
        read = _from_unsplit_folders if reader.draws_test_split else _from_files
        splits = read(reader, *reader.find_release(root) or (root.resolve().name, files_in_folder(root)))
    for split, dataset in splits.data.items() if checks else ():
        modality.check_split(dataset, str(files.get(split, f"{splits.description} ({split})")))
    labels = next(iter(splits.data.values()))["labels"][:]
    splits.problem_type = source.problem_type or reader.problem_type(labels)
    if "validation" not in splits.data and "train" in splits.data:
        labels = () if known is None or splits.problem_type == REGRESSION else splits.data["train"]["labels"][:]
        splits.data["train"], splits.data["validation"] = _hold_out(
            splits.data["train"], source.validation_split_percentage, labels, known or splits.class_names or ()
        )
        splits.draws_validation = True
    return splits


def _hold_out(dataset: Dataset, percentage: float, *classes: Any) -> tuple[Dataset, Dataset]:
    if not 0 < percentage < 100 or len(dataset) < 2:
        raise ValueError(f"--validation_split_percentage {percentage} of {len(dataset)} examples leaves a split empty")
    kept, held = draw_held_out(len(dataset), percentage, *classes)
    return dataset.select(kept), dataset.select(held)


def _from_files(reader: Reader, title: str, files: dict[str, list[Path]]) -> Splits:
    first, source = next(iter(files.values()))[0], reader.options
    if len(files.get("train", ())) == 1 and reader.comes_as_files:
        files = {split: [first] for split in reader.splits_in(first)} | files
        files = {split: files[split] for split in SPLITS if split in files}
    splits = Splits({}, title, any((folder / release.GENERATED_MARK).exists() for folder in (first, first.parent)))
    for split, paths in files.items():
        sources = [file for path in paths for file in reader.source_files(path)]
        settings = paths[0], split, source.task, reader.reading_settings(), source.label_column_name, source.encoding
        read = functools.partial(_read, reader, paths, split)
        splits.data[split], skipped = collect(reader, read, sources, *settings)
        splits.skipped_images += skipped
    if reader.comes_as_files:
        splits.source = f"From {first.name} it takes {reader.describe_source(first)}."
    return splits


def _from_unsplit_folders(reader: Reader, title: str, files: dict[str, list[Path]]) -> Splits:
    """Splits each folder 80/10/10 on its own, so that a test row stays one in every mix of folders."""
    parts = [_from_files(reader, title, {"train": [folder]}) for folder in files["train"]]
    for part in parts:
        train, held_out = _hold_out(part.data["train"], 20)
        part.data = dict(zip(SPLITS, (train, *_hold_out(held_out, 50)), strict=True))
    data = {split: datasets.concatenate_datasets([part.data[split] for part in parts]) for split in SPLITS}
    return Splits(data, title, any(part.is_generated for part in parts), sum(part.skipped_images for part in parts))


def _read(reader: Reader, paths: list[Path], split: str) -> Iterator[Example]:
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        example = None
        for example in reader.read_split(path, split):
            yield example
        if example is None and is_collection(path):
            for task, kind in ({"text": MODALITIES["text"]} | MODALITIES).items():  # DNA has the suffix of texts
                other = kind.reader_class(reader.options)
                if class_folders.suffixes_in(path).intersection(other.suffixes()):
                    raise ValueError(f"{path} holds {other.plural}, and no {reader.plural}; pass --task {task}")
            if found := class_folders.suffixes_in(path) - {""}:
                raise ValueError(
                    f"found no examples in {path}, whose {', '.join(sorted(found))} files are of no known kind"
                )


def _from_hub(reader: Reader) -> Splits:
    source = reader.options
    name = str(source.dataset_name)
    splits = Splits({}, title_of(name))
    for split, dataset in load_hub_splits(source).items():
        if split not in SPLITS:
            continue
        wanted = [*reader.dataset_columns(dataset), source.label_column_name]
        columns = [dataset.column_names[index] for index in find_columns(dataset.column_names, wanted, name)]
        label, others = dataset.features[columns[-1]], left_out_columns(dataset.column_names, columns)
        splits.source = (
            f"It takes the label from {columns[-1]!r}, and the input from {some_quoted(columns[:-1], 4)}{others}."
        )
        if isinstance(classes := getattr(label, "feature", label), datasets.ClassLabel):
            splits.class_names = classes.names
            if split == "test" and classes is label and set(dataset.unique(columns[-1])) == {-1}:  # labels withheld
                continue
        if getattr(feature := dataset.features[columns[0]], "decode", False):  # the modality decodes a file's bytes
            dataset = dataset.cast_column(columns[0], dataclasses.replace(feature, decode=False))
        read = functools.partial(_read_hub_split, dataset, f"{name}, {split}", columns, reader)
        settings = name, dataset._fingerprint, source.task, columns, reader.reading_settings()
        splits.data[split], skipped = collect(reader, read, [], *settings)
        splits.skipped_images += skipped
    if not splits.data:
        raise ValueError(f"{name} has no split named {', '.join(SPLITS)}")
    return splits


def _read_hub_split(dataset: Dataset, name: str, columns: list[str], reader: Reader) -> Iterator[Example]:
    label = dataset.features[columns[-1]]
    classes = getattr(label, "feature", label)

    def rows() -> Iterator[Row]:
        """Yields each record's inputs and its label, by name if the data set names its classes."""
        for number, record in enumerate(dataset.select_columns(columns), 1):
            *inputs, value = (record[column] for column in columns)
            if isinstance(classes, datasets.ClassLabel):
                value = None if value in (-1, None) else classes.int2str(value)
            yield Row(f"{name}, row {number}", [*inputs, value])

    return reader.labelled_examples(rows(), Path())
