"""Keeps a split's examples on disk as a `datasets` object, so that no reader needs more than a few rows of memory."""

import hashlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from datasets import Dataset, Features, List, NamedSplit, Value
from datasets.exceptions import DatasetGenerationError

from hf_longconv.common.whole_files import replace_text
from hf_longconv.common.wording import some_of
from hf_longconv.data.examples import Example, sample_rows
from hf_longconv.modalities.reader import Reader

_FORMAT = 5  # raise it when a reader's rows change, so that older caches are not used
_SAMPLED_ROWS = 500


def collect(
    reader: Reader, read: Callable[[], Iterable[Example]], sources: Iterable[Path], *settings: object
) -> tuple[Dataset, int]:
    """Caches the examples that `read` gives. Returns them, and how many were skipped as unreadable.

    They are read again only if a file of `sources`, or one of the `settings`, changes.
    """
    fingerprint = hashlib.sha256(repr((_FORMAT, settings)).encode())
    for path in sources:
        status = path.stat() if path.exists() else None
        fingerprint.update(repr((path.absolute(), status and (status.st_size, status.st_ctime_ns))).encode())

    def rows() -> Iterator[dict[str, Any]]:
        """Yields a row for each example, with its place if it is unreadable."""
        example = None
        for example in read():
            unreadable = None if reader.is_readable(example.content) else example.place
            yield {reader.column: example.content, "labels": example.labels, "unreadable": unreadable}
        if example is None:
            raise ValueError(f"found no examples in {settings[0]}")

    features = Features({reader.column: reader.feature()}, labels=List(Value("string")), unreadable=Value("string"))
    # The progress bar shows the split's name, and by default that is "train" for any file.
    naming = {"split": NamedSplit("one"), "fingerprint": fingerprint.hexdigest()[:32]}
    try:
        dataset = _with_its_warnings(lambda: Dataset.from_generator(rows, features, **naming, writer_batch_size=32))
    except DatasetGenerationError as error:
        raise error.__cause__ or error from None
    names = dataset["unreadable"][:]
    skipped = [name for name in names if name is not None]
    if skipped:
        report = f"{len(skipped)} of {len(names)} {reader.plural} are unreadable: {some_of(skipped, 20)}"
        if len(skipped) == len(names):
            raise ValueError(report)
        warnings.warn(f"{report}. They are skipped.", stacklevel=2)
        dataset = dataset.select([index for index, name in enumerate(names) if name is None])
    return dataset, len(skipped)


def _with_its_warnings(make: Callable[[], Dataset]) -> Dataset:
    """Keeps the readers' warnings beside the cached rows, so that a later run gives them too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        dataset = make()
    file = Path(dataset.cache_files[0]["filename"]).with_name("warnings.json")
    if messages := [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]:
        replace_text(file, json.dumps(list(dict.fromkeys(messages))))
    for message in json.loads(file.read_bytes()) if file.exists() else ():
        warnings.warn(message, stacklevel=1)
    return dataset


def sizes_of(rows: Dataset, column: str) -> list[int]:
    """The bytes of each row's input, which stand for its length."""
    batches = (batch[column] for batch in rows.select_columns(column).with_format("arrow").iter(64))
    return [cells.slice(index, 1).nbytes for cells in batches for index in range(len(cells))]


def checksum_of(splits: list[Dataset]) -> str:
    """A checksum of every input and label. It does not depend on where the files are, or on their format."""
    checksum = hashlib.sha256()
    for split in splits:
        for batch in split.iter(16):
            for value in itertools.chain.from_iterable(batch.values()):
                is_raw = isinstance(value, bytes)
                checksum.update(b"%d:%b" % (len(value), value) if is_raw else json.dumps(value).encode())
    return checksum.hexdigest()[:16]


def sampled_checksum_of(splits: list[Dataset]) -> str:
    """A checksum of every label and a sample of the inputs, for resuming runs of edition 1 (see `EDITION`).

    That edition hashed four columns for any modality, so the missing one is filled in.
    """
    samples = (sample_rows(split, _SAMPLED_ROWS)[:] for split in splits)
    padded = (dict.fromkeys(["texts", "image", "labels", "unreadable"], rows["unreadable"]) | rows for rows in samples)
    content = [(split["labels"][:], sample) for split, sample in zip(splits, padded, strict=True)]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
