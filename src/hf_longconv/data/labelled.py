"""Finds the splits of a classification task: in the LRA release, on the Hub, or in the user's files."""

import dataclasses
import fnmatch
import functools
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import datasets
from datasets import Dataset
from pyarrow import compute

from hf_longconv.common.options import described
from hf_longconv.data import class_folders, raw_images
from hf_longconv.data.byte_level import LONGEST_UNCUT_TEXT
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.examples import Example, collect, image_example, label_names
from hf_longconv.data.lra import listops, pathfinder, release, retrieval
from hf_longconv.data.splits import SPLITS, draw_held_out, given_files, title_of
from hf_longconv.data.tables import Row, read_table, text_of

# What a split's files are called in a folder. The first pattern that matches is taken.
_SPELLINGS = {"train": ["train"], "validation": ["validation", "valid", "val", "dev", "eval"], "test": ["test", "t10k"]}
_PATTERNS = {
    split: [f"{name}{ending}" for name in names for ending in ("", ".*", "-images*", "-*.parquet")]
    for split, names in _SPELLINGS.items()
}
_PATTERNS["train"].append("data_batch_*.bin")
_PATTERNS["test"].append("test_batch.bin")


@dataclasses.dataclass
class Source:
    task: Literal["text", "image", "listops", "retrieval", "pathfinder"] = described("text", "the kind of data")
    dataset_name: str | None = described(None, "a data set on the Hub")
    dataset_config_name: str | None = described(None, "its configuration")
    data_dir: str | None = described(None, "the LRA release, or a folder with train, validation and test parts")
    train_file: str | None = described(None, "a table, or a folder or tar archive of class folders")
    validation_file: str | None = described(None, "by default, a share of the training data")
    test_file: str | None = described(None, "scored once, with the best checkpoint")
    validation_split_percentage: float = described(10.0, "held out when there is no validation data")
    text_column_name: str = described("text", "matched in any letter case, like the next three")
    text_pair_column_name: str | None = described(None, "a second text")
    image_column_name: str = described("image", "of a Hub data set or a Parquet file")
    label_column_name: str = described("label", "numbers, names, or lists of them")
    encoding: str | None = described(None, "of files that are not UTF-8 and have no byte-order mark")
    image_size: int | None = described(None, "images are resized to this side; by default, to the first one's size")

    @property
    def has_images(self) -> bool:
        return self.task in ("image", "pathfinder")

    @property
    def columns(self) -> list[str]:
        inputs = [self.image_column_name] if self.has_images else [self.text_column_name, self.text_pair_column_name]
        return [*filter(None, inputs), self.label_column_name]


@dataclasses.dataclass
class Splits:
    data: dict[str, Dataset]
    description: str
    is_generated: bool = False
    skipped_images: int = 0
    class_names: list[str] | None = None  # in the order that the source gives


def load_splits(source: Source, known: Collection[str] | None = (), is_cut: bool = False) -> Splits:
    """`known` labels need no training example; None is all. `is_cut` says whether the tokenizer has a limit."""
    files = given_files(source)
    if sum(map(bool, (source.dataset_name, source.data_dir, files))) != 1:
        raise ValueError("name the data with exactly one of --dataset_name, --data_dir and --train_file")
    if source.task not in ("text", "image") and (source.dataset_name or (files and source.task == "pathfinder")):
        raise ValueError(f"--task {source.task} reads the LRA release, or what `generate-data` wrote; pass --data_dir")
    if source.dataset_name:
        splits = _from_hub(source)
    elif source.task == "pathfinder":
        splits = _from_pathfinder(source)
    else:
        splits = _from_files(source, {split: [path] for split, path in files.items()} or _files_in_folder(source))
    for split, dataset in splits.data.items() if not (is_cut or source.has_images) else ():
        _refuse_huge_texts(dataset, str(files.get(split, f"{splits.description} ({split})")))
    if "validation" not in splits.data and "train" in splits.data:
        labels = () if known is None else splits.data["train"]["labels"][:]
        splits.data["train"], splits.data["validation"] = _hold_out(
            splits.data["train"], source.validation_split_percentage, labels, known or splits.class_names or ()
        )
    return splits


def _refuse_huge_texts(dataset: Dataset, name: str) -> None:
    texts = dataset.data["texts"]
    index = compute.index(compute.greater(compute.binary_length(compute.list_flatten(texts)), LONGEST_UNCUT_TEXT), True)
    if index.as_py() >= 0:
        row, own = divmod(index.as_py(), len(texts[0]))
        raise ValueError(
            f"{name}, row {row + 1}: the text {texts[row][own].as_py()[:30]!r}... is above the limit of "
            f"{LONGEST_UNCUT_TEXT:,} bytes. Remove it, or pass --max_seq_length to say how many tokens of each to read"
        )


def _hold_out(dataset: Dataset, percentage: float, *classes: Any) -> tuple[Dataset, Dataset]:
    if not 0 < percentage < 100 or len(dataset) < 2:
        raise ValueError(f"--validation_split_percentage {percentage} of {len(dataset)} examples leaves a split empty")
    kept, held = draw_held_out(len(dataset), percentage, *classes)
    return dataset.select(kept), dataset.select(held)


def _files_in_folder(source: Source) -> dict[str, list[Path]]:
    root = Path(str(source.data_dir))
    if source.task in ("listops", "retrieval"):
        names = listops.FILES if source.task == "listops" else retrieval.FILES
        return {split: [release.find(root, name)] for split, name in names.items()}
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder")
    files = {}
    for split, patterns in _PATTERNS.items():
        for pattern in patterns:
            if paths := sorted(path for path in root.iterdir() if fnmatch.fnmatch(path.name.lower(), pattern)):
                # Shards add up, but two formats of one split would repeat it.
                if len(paths) > 1 and "*." not in pattern:
                    raise ValueError(f"{root} has {' and '.join(path.name for path in paths)}; pass --{split}_file")
                files[split] = paths
                break
    if "train" not in files:
        raise FileNotFoundError(f"{root} holds none of {', '.join(_PATTERNS['train'])}")
    return files


def _from_files(source: Source, files: dict[str, list[Path]]) -> Splits:
    first = next(iter(files.values()))[0]
    is_generated = first.with_name(release.GENERATED_MARK).exists()
    name = Path(source.data_dir).resolve().name if source.data_dir else first.name
    splits = Splits({}, source.task if source.task in ("listops", "retrieval") else name, is_generated)
    for split, paths in files.items():
        sources = [file for path in paths for file in class_folders.list_files(path)]
        sources += [raw_images.idx_labels_path(path) for path in paths]
        read = functools.partial(_read_files, paths, source)
        splits.data[split], skipped = collect(read, sources, paths[0], source.task, source.columns, source.encoding)
        splits.skipped_images += skipped
    return splits


def _read_files(paths: list[Path], source: Source) -> Iterator[Example]:
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        if source.task in ("listops", "retrieval"):
            yield from (listops if source.task == "listops" else retrieval).read(path, source.encoding)
        elif path.is_dir() or is_archive(path):
            yield from class_folders.read_class_folders(path, source.has_images, source.encoding)
        elif source.has_images and (examples := raw_images.read_raw(path)):
            yield from examples
        else:
            yield from _examples(read_table(path, source.columns, source.encoding), source, path.parent)


def is_archive(path: Path) -> bool:
    return ".tar" in path.suffixes or path.suffix == ".tgz"


def image_in_table(cell: Any, folder: Path) -> bytes | None:
    """As `datasets` stores one, or a path."""
    image = cell if isinstance(cell, dict) else {"path": cell}
    path = folder / str(image.get("path"))
    return image.get("bytes") or (path.read_bytes() if path.is_file() else None)


def _examples(rows: Iterable[Row], source: Source, folder: Path) -> Iterator[Example]:
    for place, (*inputs, label), *_ in rows:
        labels = label_names(label, place)
        if source.has_images:
            yield image_example(image_in_table(inputs[0], folder), place, labels)
        else:
            yield {"texts": [text_of(value, place) for value in inputs], "labels": labels}


def _from_pathfinder(source: Source) -> Splits:
    """The release has no splits. These are 80, 10 and 10 in a hundred."""
    if source.image_size not in pathfinder.SIZES:
        raise ValueError(f"--image_size must be one of {pathfinder.SIZES} for Pathfinder, got {source.image_size}")
    name = pathfinder.folder_name(source.image_size)
    folder = release.find(Path(str(source.data_dir)), name)
    sources = [*sorted(folder.glob("metadata/*")), *(path for path, _ in pathfinder.list_images(folder))]
    dataset, skipped = collect(functools.partial(pathfinder.read, folder), sources, folder)
    train, held_out = _hold_out(dataset, 20)
    data = dict(zip(SPLITS, (train, *_hold_out(held_out, 50)), strict=True))
    return Splits(data, folder.parent.name, (folder / release.GENERATED_MARK).exists(), skipped)


def _from_hub(source: Source) -> Splits:
    name = str(source.dataset_name)
    splits = Splits({}, title_of(name))
    for split, dataset in datasets.load_dataset(name, source.dataset_config_name).items():
        if split not in SPLITS:
            continue
        columns = [dataset.column_names[index] for index in find_columns(dataset.column_names, source.columns, name)]
        label = dataset.features[columns[-1]]
        if isinstance(classes := getattr(label, "feature", label), datasets.ClassLabel):
            splits.class_names = classes.names
            if split == "test" and classes is label and set(dataset.unique(columns[-1])) == {-1}:  # labels withheld
                continue
        if source.has_images:
            dataset = dataset.cast_column(columns[0], datasets.Image(decode=False))
        read = functools.partial(_read_hub_split, dataset, f"{name}, {split}", columns, source)
        splits.data[split], skipped = collect(read, [], name, dataset._fingerprint, source.task, columns)
        splits.skipped_images += skipped
    if not splits.data:
        raise ValueError(f"{name} has no split named {', '.join(SPLITS)}")
    return splits


def _read_hub_split(dataset: Dataset, name: str, columns: list[str], source: Source) -> Iterator[Example]:
    label = dataset.features[columns[-1]]
    classes = getattr(label, "feature", label)

    def rows() -> Iterator[Row]:
        for number, record in enumerate(dataset.select_columns(columns), 1):
            *inputs, value = (record[column] for column in columns)
            if isinstance(classes, datasets.ClassLabel):
                value = None if value in (-1, None) else classes.int2str(value)
            yield Row(f"{name}, row {number}", [*inputs, value])

    return _examples(rows(), source, Path())
