"""Pathfinder (Linsley et al. 2018): whether a dashed path joins two dots."""

from collections.abc import Iterator
from pathlib import Path

from hf_longconv.data.examples import Example
from hf_longconv.data.text_files import read_lines

SIZES = (32, 64, 128, 256)


def folder_name(size: int) -> str:
    """The release's folder for images of `size` pixels a side."""
    return f"pathfinder{size}/curv_contour_length_14"


def list_images(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yields each image's path and its label. In spite of their suffix, the metadata files are text."""
    indexes = sorted((folder / "metadata").glob("[!.]*.npy"), key=lambda path: (len(path.name), path.name))
    if not indexes:
        raise FileNotFoundError(f"found no metadata/N.npy in {folder}")
    for index in indexes:
        for number, fields in enumerate(map(str.split, read_lines(index)), 1):
            if not fields:
                continue
            if len(fields) < 4 or fields[3] not in ("0", "1"):
                raise ValueError(f"{index}, line {number} needs a folder, a file name, a number and a label of 0 or 1")
            yield folder / fields[0] / fields[1], fields[3]


def read(folder: Path) -> Iterator[Example]:
    """Yields the examples in a folder of the release. A missing image gives empty content."""
    for path, label in list_images(folder):
        if not path.parent.is_dir():
            raise FileNotFoundError(f"{path.parent} is missing, so the release is only partly unpacked")
        yield Example(str(path), path.read_bytes() if path.is_file() else b"", [label])
