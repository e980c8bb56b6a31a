"""Reads a folder or an archive that holds a file of sequences for each class, such as `oct4.fa` and `mafk.fa`."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path, PurePath

from hf_longconv.data.class_folders import SAMPLED_MEMBERS
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.examples import Example
from hf_longconv.data.sequence_files import SUFFIXES, Reader, SequenceFields, sequence_reader
from hf_longconv.data.splits import SPELLINGS
from hf_longconv.data.text_files import TextReader, decoded_top, first_bytes
from hf_longconv.data.walking import Member, is_data, walk, warn_of_left_out

_SAMPLED_TEXTS = 5
_SPLIT_WORD = re.compile(rf"(?<![a-z])({'|'.join(itertools.chain(*SPELLINGS.values()))})(?![a-z])")


def holds_sequence_files(root: Path, encoding: str | None) -> bool:
    """Whether `root` is a folder or an archive that has files of sequences among its first."""
    members = filter(_may_hold_sequences, itertools.islice(walk(root), SAMPLED_MEMBERS))
    return any(_reader_of(member, encoding) for member in itertools.islice(members, _SAMPLED_TEXTS))


def read_class_files(root: Path, encoding: str | None) -> Iterator[Example]:
    """Yields each sequence with its class, which is its file's name or, among class folders, its folder's."""
    names = [member.name for member in filter(_may_hold_sequences, walk(root))]
    classes = dict(zip(names, _classes(names, root), strict=True))
    for name, example in _examples(root, encoding):
        yield example._replace(labels=[classes[name]])


def read_sequence_files(root: Path, encoding: str | None) -> Iterator[Example]:
    """Yields each sequence with its `file` and its `id`, for a model to be applied to."""
    return (example for _, example in _examples(root, encoding))


def _examples(root: Path, encoding: str | None) -> Iterator[tuple[PurePath, Example]]:
    left_out = []
    for member in walk(root):
        name = member.name
        if not _may_hold_sequences(member) or (read := _reader_of(member, encoding)) is None:
            left_out.append(name)
            continue
        record = None
        with member.unpacked() as file:
            for record in read(TextReader(file, str(root / name), encoding), str(root / name)):
                columns = {"file": str(name), "id": SequenceFields(record)["id"]}
                yield name, Example(record.place, [record.sequence], (), columns)
        if record is None:
            raise ValueError(f"{root / name} is empty")
    warn_of_left_out(root, left_out, "only FASTA, FASTQ, GenBank and EMBL are")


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
    with member.unpacked() as file:
        return sequence_reader(str(member.name), decoded_top(first_bytes(file), encoding))


def _may_hold_sequences(member: Member) -> bool:
    return plain_suffix(member.name.name) in (*SUFFIXES, ".txt") and is_data(member.name)
