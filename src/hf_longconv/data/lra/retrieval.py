"""Retrieval: whether one paper of the ACL Anthology Network cites another."""

from collections.abc import Iterator
from pathlib import Path

from hf_longconv.data.examples import Example, one_of
from hf_longconv.data.text_files import read_lines

FILES = {"train": "new_aan_pairs.train.tsv", "validation": "new_aan_pairs.eval.tsv", "test": "new_aan_pairs.test.tsv"}
TEXT_BYTES = 4000


def read(path: Path, encoding: str | None = None) -> Iterator[Example]:
    """Yields the pairs of papers in one of the release's files, which have no header and no quoting."""
    for number, line in enumerate(read_lines(path, encoding), 1):
        if not line.strip():
            continue
        place, fields = f"{path}, line {number}", line.removesuffix("\n").split("\t")
        if len(fields) < 5 or any(fields[5:]):
            raise ValueError(f"{place} has {len(fields)} fields, and needs a label, two ids and two texts")
        texts = [text[:TEXT_BYTES].encode()[:TEXT_BYTES].decode(errors="ignore") for text in fields[3:5]]
        yield Example(place, texts, one_of(("0", "1"), fields[0], place))
