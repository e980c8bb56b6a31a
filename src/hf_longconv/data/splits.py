"""The names of the splits, and the draw that takes validation examples out of training examples."""

import fnmatch
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy

Spellings = Mapping[str, Sequence[str]]
# What people call each split's files. The first that is found wins.
SPELLINGS: Spellings = {
    "train": ["train"],
    "validation": ["validation", "valid", "val", "dev", "eval"],
    "test": ["test", "t10k"],
}
SPLITS = tuple(SPELLINGS)
# What a split's files are called in a folder. The first pattern that matches is taken.
_PATTERNS = {
    split: [f"{name}{ending}" for name in names for ending in ("", ".*", "-images*", "-*.parquet")]
    for split, names in SPELLINGS.items()
}
_PATTERNS["train"].append("data_batch_*.bin")
_PATTERNS["test"].append("test_batch.bin")
# UCR's names, such as `GunPoint_TRAIN.ts`. They count only in a folder that has no training data by the names above.
_UCR_PATTERNS = {split: [f"*_{split}{ending}" for ending in (".ts", ".tsv", ".ts.*", ".tsv.*")] for split in SPLITS}
_SEED = 0  # not the run's, so that every run holds out the same examples


def given_files(source: object) -> dict[str, Path]:
    """The path of each split whose flag, `train_file`, `validation_file` or `test_file`, is set in `source`."""
    return {split: Path(name) for split in SPLITS if (name := getattr(source, f"{split}_file", None))}


def files_in_folder(root: Path) -> dict[str, list[Path]]:
    """Finds each split's files or folder in `root`, by their names."""
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder")
    for patterns in (_PATTERNS, _UCR_PATTERNS):
        if "train" in (files := _matching(root, patterns)):
            return files
    raise FileNotFoundError(f"{root} holds none of {', '.join([*_PATTERNS['train'], *_UCR_PATTERNS['train'][:2]])}")


def _matching(root: Path, patterns_by_split: Spellings) -> dict[str, list[Path]]:
    files = {}
    for split, patterns in patterns_by_split.items():
        for pattern in patterns:
            if paths := sorted(path for path in root.iterdir() if fnmatch.fnmatch(path.name.lower(), pattern)):
                # Shards add up, but two formats of one split would repeat it.
                if len(paths) > 1 and "*." not in pattern:
                    raise ValueError(f"{root} has {' and '.join(path.name for path in paths)}; pass --{split}_file")
                files[split] = paths
                break
    return files


def training_path(source: Any) -> Path | None:
    """The first file or folder that the flags in `source` name. None if it is missing, which reading it reports."""
    if files := given_files(source):
        return path if (path := next(iter(files.values()))).exists() else None
    try:
        return files_in_folder(Path(source.data_dir))["train"][0] if source.data_dir else None
    except FileNotFoundError:  # it may hold the classes themselves
        return path if (path := Path(source.data_dir)).exists() else None


def load_hub_splits(source: Any) -> Any:
    """Loads the data set that the flags in `source` name."""
    import datasets

    try:
        return datasets.load_dataset(source.dataset_name, source.dataset_config_name)
    except datasets.exceptions.DatasetGenerationError as error:
        if not (isinstance(error.__cause__, ImportError) and "torchcodec" in str(error.__cause__)):
            raise
        raise ValueError(
            f"{source.dataset_name} keeps its sound as loose files, which `datasets` loads only with torchcodec. "
            "Install that, or pass a copy of its folder as --data_dir"
        ) from None


def title_of(dataset_name: str) -> str:
    """The name of a data set in results and model cards.

    `datasets` also takes a local folder for a name. Only its last part is shown, so that its path stays private.
    """
    return Path(dataset_name).resolve().name if Path(dataset_name).exists() else dataset_name


def draw_held_out(
    count: int, percentage: float, labels: Sequence[Collection[str]] = (), known: Collection[str] = ()
) -> tuple[list[int], list[int]]:
    """Draws `percentage` of `count` examples, and returns the indices that are kept and those that are held out.

    With two examples or more, neither part is empty. A drawn example is kept after all if it has one of the `labels`
    that no kept example has and that is not `known`.
    """
    size = min(max(1, round(count * percentage / 100)), count - 1)
    order = numpy.random.default_rng(_SEED).permutation(count).tolist()
    kept, drawn = order[size:], order[:size]
    if not labels:
        return kept, drawn
    trained, held_out = set(known).union(*(labels[index] for index in kept)), list[int]()
    for index in drawn:
        (held_out if trained.issuperset(labels[index]) else kept).append(index)
        trained.update(labels[index])
    if not held_out:  # all were put back, so hold out another: if possible, one whose labels all occur elsewhere too
        totals = Counter(name for names in labels for name in names)
        held_out = [next((index for index in kept if all(totals[name] > 1 for name in labels[index])), kept[-1])]
        kept.remove(held_out[0])
    return kept, held_out
