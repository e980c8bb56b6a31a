"""Reads a folder or an archive that holds a file of sequences for each class, such as `oct4.fa` and `mafk.fa`."""

import functools
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import IO

from hf_longconv.data import class_folders
from hf_longconv.data.containers import NOT_DATA, decompressed, open_bytes, plain_suffix, zip_members
from hf_longconv.data.examples import Example
from hf_longconv.data.sequence_files import SUFFIXES, Reader, SequenceFields, sequence_reader
from hf_longconv.data.splits import SPELLINGS
from hf_longconv.data.text_files import TextReader, decoded_top, first_bytes

Member = tuple[PurePath, Callable[[], IO[bytes]]]  # a file's name, and a function that opens it

_SAMPLED_MEMBERS, _SAMPLED_TEXTS = 200, 5
_SPLIT_WORD = re.compile(rf"(?<![a-z])({'|'.join(itertools.chain(*SPELLINGS.values()))})(?![a-z])")


def holds_sequence_files(root: Path, encoding: str | None) -> bool:
    """Whether `root` is a folder or an archive that has files of sequences among its first."""
    members = filter(_may_hold_sequences, itertools.islice(_members(root), _SAMPLED_MEMBERS))
    return any(_reader_of(member, encoding) for member in itertools.islice(members, _SAMPLED_TEXTS))


def list_files(root: Path) -> list[Path]:
    """The files of a folder that may be read."""
    return [root / member[0] for member in filter(_may_hold_sequences, _members(root))]


def read_class_files(root: Path, encoding: str | None) -> Iterator[Example]:
    """Yields each sequence with its class, which is its file's name or, among class folders, its folder's."""
    names = [name for name, _ in filter(_may_hold_sequences, _members(root))]
    classes = dict(zip(names, _classes(names, root), strict=True))
    for name, example in _examples(root, encoding):
        yield example._replace(labels=[classes[name]])


def read_sequence_files(root: Path, encoding: str | None) -> Iterator[Example]:
    """Yields each sequence with its `file` and its `id`, for a model to be applied to."""
    return (example for _, example in _examples(root, encoding))


def _examples(root: Path, encoding: str | None) -> Iterator[tuple[PurePath, Example]]:
    for name, opener in filter(_may_hold_sequences, _members(root)):
        if (read := _reader_of((name, opener), encoding)) is None:
            warnings.warn(f"{root / name} is not FASTA, FASTQ, GenBank or EMBL, and will not be read", stacklevel=1)
            continue
        record = None
        with opener() as file:
            for record in read(TextReader(file, str(root / name), encoding), str(root / name)):
                columns = {"file": str(name), "id": SequenceFields(record)["id"]}
                yield name, Example(record.place, [record.sequence], (), columns)
        if record is None:
            raise ValueError(f"{root / name} is empty")


def _classes(names: list[PurePath], root: Path) -> list[str]:
    """The class of each file. Folders that wrap all of an archive's files do not count."""
    if {word for name in names for word in _SPLIT_WORD.findall(str(name).lower())} > {"train"}:
        raise ValueError(
            f"{root} holds both training and held-out data. Pass --data_dir a folder, unpacked, "
            "whose subfolders `train` and `test` hold a file for each class"
        )
    paths = [(*name.parent.parts, re.sub(r"(?i)\.\w+(\.(gz|zst|bz2|xz|zip))?$", "", name.name)) for name in names]
    while root.is_file() and all(len(parts) > 1 and parts[0] == paths[0][0] for parts in paths):
        paths = [parts[1:] for parts in paths]
    return [parts[0] for parts in paths]


def _reader_of(member: Member, encoding: str | None) -> Reader | None:
    name, opener = member
    with opener() as file:
        return sequence_reader(str(name), decoded_top(first_bytes(file), encoding))


def _may_hold_sequences(member: Member) -> bool:
    name = member[0]
    return plain_suffix(name.name) in (*SUFFIXES, ".txt") and not any(map(NOT_DATA.match, name.parts))


def _members(root: Path) -> Iterator[Member]:
    """The files of a folder or an archive. Any other path has none, nor has a zip archive of one file."""
    if root.is_dir():
        for folder, subfolders, names in os.walk(root, followlinks=True):
            subfolders.sort()
            for path in (Path(folder, name) for name in sorted(names)):
                yield path.relative_to(root), functools.partial(open_bytes, path)
    elif class_folders.is_archive(root) or (root.suffix.lower() == ".zip" and len(zip_members(root)) > 1):
        with class_folders.open_archive(root) as members:
            for name, opener in members:
                yield name, functools.partial(_open_member, opener)


def _open_member(opener: Callable[[], IO[bytes]]) -> IO[bytes]:
    return decompressed(opener())
