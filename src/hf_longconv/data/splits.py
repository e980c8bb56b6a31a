"""The names of the splits, and the draw that takes validation examples out of training examples."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy

Spellings = Mapping[str, Sequence[str]]
# What people call each split's files. The first that is found wins.
SPELLINGS: Spellings = {
    "train": ["train"],
    "validation": ["validation", "valid", "val", "dev", "eval"],
    "test": ["test", "t10k"],
}
SPLITS = tuple(SPELLINGS)
_SEED = 0  # not the run's, so that every run holds out the same examples


def given_files(source: object) -> dict[str, Path]:
    """Those of `train_file`, `validation_file` and `test_file` that are set."""
    return {split: Path(name) for split in SPLITS if (name := getattr(source, f"{split}_file", None))}


def title_of(dataset_name: str) -> str:
    """What results and cards call a data set. `datasets` also takes a folder for a name, whose path stays private."""
    return Path(dataset_name).resolve().name if Path(dataset_name).exists() else dataset_name


def draw_held_out(
    count: int, percentage: float, labels: Sequence[Collection[str]] = (), known: Collection[str] = ()
) -> tuple[list[int], list[int]]:
    """The indices that are kept, and those that are held out. Of two examples or more, neither part is empty.

    An example is kept after all if no other that is kept has one of its `labels`, and that is not `known`.
    """
    size = min(max(1, round(count * percentage / 100)), count - 1)
    order = numpy.random.default_rng(_SEED).permutation(count).tolist()
    kept, held = order[size:], order[:size]
    if not labels:
        return kept, held
    trained, spare = set(known).union(*(labels[index] for index in kept)), list[int]()
    for index in held:
        (spare if trained.issuperset(labels[index]) else kept).append(index)
        trained.update(labels[index])
    if not spare:  # another takes their place: if it can, one whose labels are not its alone
        totals = Counter(name for names in labels for name in names)
        spare = [next((index for index in kept if all(totals[name] > 1 for name in labels[index])), kept[-1])]
        kept.remove(spare[0])
    return kept, spare
