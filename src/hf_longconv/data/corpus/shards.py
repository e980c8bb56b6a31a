"""A corpus as shards, each of which can be read from a bookmark."""

import dataclasses
import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from tqdm.auto import tqdm

from hf_longconv.common.wording import some_of
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.corpus.plain_text import preamble_lines, read_pieces, sequence_pieces
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.records import is_parquet
from hf_longconv.data.sequence_files import is_sequence_file, read_sequences
from hf_longconv.data.tables import Row, describe_columns, is_table, left_out_columns, read_table, text_of
from hf_longconv.data.text_files import START, Bookmark

_WIKITEXT_BLANK_LINE = " \n"  # the Hub has an empty row for it
_SAMPLED_FILES, _SAMPLES_A_FILE, _SAMPLE_BYTES = 128, 16, 65536
_EDITION_1_TABLES: tuple[str, ...] = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".ods")
_EDITION_1_TABLES += (".fa", ".fasta", ".fna", ".fas", ".ffn", ".faa")
_LARGEST_READ_TWICE = 10**10  # bytes


def digest(*values: object) -> str:
    """A short hash of the `repr` of `values`, for cache keys and checksums."""
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


class Shards(Protocol):
    """The parts of a corpus, local files or a split on the Hub, which are numbered from 0."""

    def __len__(self) -> int: ...

    def is_table(self, shard: int) -> bool:
        """Whether a shard has rows, and is not one plain text."""

    def read(self, shard: int, start: Bookmark) -> Iterator[tuple[str, Bookmark]]:
        """Yields a table's texts or a plain text's pieces from `start` on, each with a bookmark after it."""

    def describe(self) -> str:
        """Says what is read: how many files, and which column of a table."""

    def is_in_capitals(self) -> bool:
        """Whether these are files of sequences, which are read in capitals."""

    def version(self) -> str:
        """A key for caches, which changes with any change of the data."""

    def checksum(self) -> str:
        """A checksum of sizes and samples. It survives a move of the data, so that a run can resume elsewhere."""

    def whole_checksum(self) -> str:
        """Like `checksum`, but of all the content. Local files of over 10 GB are only sampled."""


@dataclasses.dataclass
class Files:
    """The `Shards` of local files, one for each."""

    paths: Sequence[str]  # there may be millions, and a `Path` is large
    column: str
    encoding: str | None
    keeps_licence: bool = False
    edition: int = 2  # of how data is prepared: see `EDITION` in `training/task.py`

    def __len__(self) -> int:
        return len(self.paths)

    def size(self) -> int:
        """The bytes that all the files take on disk."""
        return sum(map(os.path.getsize, self.paths))

    def is_table(self, shard: int) -> bool:
        """Whether a file is read as rows."""
        return self._has_rows(Path(self.paths[shard])) and not self._is_one_sequence

    def _has_rows(self, path: Path) -> bool:
        if self.edition == 1:
            return plain_suffix(str(path)) in _EDITION_1_TABLES or is_parquet(path)
        return is_table(path, self.encoding)

    @functools.cached_property
    def _is_one_sequence(self) -> bool:
        """Whether the corpus is one record, such as a chromosome. That is one text, whose end can be held out."""
        path = Path(self.paths[0])
        if len(self) > 1 or not self.is_in_capitals():
            return False
        return sum(1 for _ in itertools.islice(read_sequences(path, self.encoding), 2)) == 1

    def read(self, shard: int, start: Bookmark) -> Iterator[tuple[str, Bookmark]]:
        """Yields a file's texts or pieces from `start` on, each with a bookmark after it."""
        path = Path(self.paths[shard])
        if self.is_table(shard):
            return _texts(read_table(path, [self.column], self.encoding, start))
        if self._is_one_sequence:
            return sequence_pieces(path, self.encoding, start)
        return read_pieces(path, self.encoding, start, self.keeps_licence)

    def describe(self) -> str:
        """The files' names, and how the first is read."""
        path, names = Path(self.paths[0]), [Path(name).name for name in self.paths[:3]] + [""] * (len(self) - 3)
        if self.is_in_capitals() or not self.is_table(0):
            return f"{some_of(names)}, read as {'sequences' if self.is_in_capitals() else 'plain text'}"
        return f"{some_of(names)}, with {describe_columns(path, [self.column], self.encoding)}"

    def is_in_capitals(self) -> bool:
        """Whether the first file holds sequences."""
        return self._has_rows(path := Path(self.paths[0])) and is_sequence_file(path, self.encoding)

    def version(self) -> str:
        """A hash of the files' paths, sizes and times of change, and of how they are read."""
        version = hashlib.sha256()
        for path in map(Path, self.paths):
            status = path.stat()
            version.update(repr((path.absolute(), status.st_size, status.st_ctime_ns)).encode())
        return digest(version.hexdigest(), self.column, self.encoding, self.keeps_licence, self.edition)

    def checksum(self) -> str:
        """A hash of the files' number and size, and of evenly spaced samples of their bytes."""
        content = hashlib.sha256()
        for shard in range(0, len(self), 1 + len(self) // _SAMPLED_FILES):
            path = Path(self.paths[shard])
            if not (self.keeps_licence or self.is_table(shard)) and preamble_lines(path, self.encoding):
                content.update(b"without its notices")
            with path.open("rb") as file:
                for sample in range(_SAMPLES_A_FILE):
                    file.seek(path.stat().st_size * sample // _SAMPLES_A_FILE)
                    content.update(file.read(_SAMPLE_BYTES))
        return digest(content.hexdigest(), len(self), self.size(), self.column, self.encoding)

    def whole_checksum(self) -> str:
        """A hash of all the files' bytes. If they are over 10 GB, it is only of the samples."""
        return digest(self.checksum(), _checksum_of_files(self.paths if self.size() <= _LARGEST_READ_TWICE else ()))


def _checksum_of_files(paths: Iterable[str]) -> str:
    content = hashlib.sha256()
    for path in tqdm(paths, "Checksumming", unit=" files", delay=5, disable=None):
        with Path(path).open("rb") as file:
            content.update(hashlib.file_digest(file, "sha256").digest())
    return content.hexdigest()


@dataclasses.dataclass
class HubSplit:
    """The `Shards` of one split of a `datasets` data set. A downloaded split is a single shard."""

    name: str
    dataset: Any  # of `datasets`, downloaded or streamed
    column: str
    sizes: dict[str, int]  # of the files, by their addresses, which name a commit; empty if it is downloaded

    def __len__(self) -> int:
        return self.dataset.num_shards if self.sizes else 1

    def is_table(self, shard: int) -> bool:
        """Always true: a data set has rows."""
        return True

    def read(self, shard: int, start: Bookmark) -> Iterator[tuple[str, Bookmark]]:
        """Yields a shard's texts from the row at `start` on, each with a bookmark after it."""
        return _texts(self._rows(shard, start.lines))

    def _rows(self, shard: int, number: int) -> Iterator[Row]:
        place, rows = f"{self.name}, shard {shard}", self.dataset.shard(len(self), shard)
        for batch in (rows.skip(number) if number else rows).iter(1000):
            (column,) = find_columns(list(batch), [self.column], place)
            for value in list(batch.values())[column]:
                number += 1
                yield Row(f"{place}, row {number}", [value], Bookmark(lines=number))

    def describe(self) -> str:
        """The split's name, and its column."""
        others = [name for name in self.dataset.column_names or () if name.casefold() != self.column.casefold()]
        return f"{self.name}, with the input from {self.column!r}{left_out_columns(others, ())}"

    def is_in_capitals(self) -> bool:
        """Always false: a data set's rows are read as they are."""
        return False

    def version(self) -> str:
        """A hash of the files' addresses and sizes, or of the download's fingerprint, and of local files' times."""
        changed = [Path(address).stat().st_ctime_ns for address in self.sizes if Path(address).is_absolute()]
        return digest(self.sizes or self.dataset._fingerprint, self.column, *changed)

    def checksum(self) -> str:
        """A hash of the split's name, its files' sizes and the column."""
        return digest(self.name, list(self.sizes.values()), self.column)

    def whole_checksum(self) -> str:
        """A hash of all the files' content.

        The Hub knows the hash of each of its files. Those of a local folder, which `datasets` also takes for a name,
        are read.
        """
        from huggingface_hub import HfFileSystem

        remote = [address for address in self.sizes if address.startswith("hf://")]
        hashes = [HfFileSystem().info(address)["blob_id"] for address in remote]
        return digest(hashes, _checksum_of_files(sorted(self.sizes.keys() - remote)), self.column)


def _texts(rows: Iterator[Row]) -> Iterator[tuple[str, Bookmark]]:
    return ((text_of(row.values[0], row.place), row.end) for row in rows)


class Cursor(NamedTuple):
    """How far a pass over a corpus has come."""

    shards: int = 0  # finished
    pieces: int = 0  # of the next shard
    offset: int = 0  # this and `lines` are the `Bookmark` in that shard
    lines: int = 0


class Piece(NamedTuple):
    """A table's text, or a part of a plain text, with the cursor at its end."""

    text: str
    document: tuple[int, int]  # its shard and its row, which all pieces of a document share
    end: Cursor


@dataclasses.dataclass
class Corpus:
    """The text of one split: those pieces of its shards that `keeps` accepts."""

    name: str
    shards: Shards
    rows_are_lines: bool = False
    keeps: Callable[[Piece], bool] = lambda piece: True
    selection: str = ""  # describes `keeps` in versions and checksums, since a function has no stable hash

    def is_one_text(self) -> bool:
        """Whether this is one continuous text, and not a set of documents."""
        return self.rows_are_lines or (len(self.shards) == 1 and not self.shards.is_table(0))

    def describe(self) -> str:
        """Says what is read."""
        return "held out of the training data" if self.selection.startswith("<") else self.shards.describe()

    def version(self) -> str:
        """A key for caches, which changes with the data and with the choice of its pieces."""
        return digest(self.shards.version(), self.rows_are_lines, self.selection)

    def checksum(self) -> str:
        """A checksum of samples of the data and of the choice of its pieces, which survives a move of the data."""
        return digest(self.shards.checksum(), self.rows_are_lines, self.selection)

    def read(self, start: Cursor = Cursor(), order: Any = None) -> Iterator[Piece]:  # noqa: B008
        """Yields the pieces from `start` on, taking the shards in `order`. One continuous text ignores `order`."""
        order = range(len(self.shards)) if order is None or self.is_one_text() else order
        for finished in range(start.shards, len(order)):
            count, bookmark = (start.pieces, Bookmark(*start[2:])) if finished == start.shards else (0, START)
            shard = int(order[finished])
            has_rows = self.shards.is_table(shard)
            for text, end in self.shards.read(shard, bookmark):
                if has_rows and self.rows_are_lines:
                    text = text.removesuffix("\n") + "\n" if text else _WIKITEXT_BLANK_LINE
                elif has_rows and not text.strip():
                    continue
                document = (0, 0) if self.rows_are_lines else (shard, count if has_rows else 0)
                count += 1
                if self.keeps(piece := Piece(text, document, Cursor(finished, count, *end))):
                    yield piece
