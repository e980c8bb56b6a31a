"""Pathfinder (Linsley et al. 2018): whether a dashed path joins two dots."""

from collections.abc import Iterator
from pathlib import Path

import numpy
from numpy import ndarray

from hf_longconv.data.examples import Example
from hf_longconv.data.text_files import read_lines

SIZES = (32, 64, 128, 256)
DASHES = 14  # in each long path of the benchmark. The release has easier splits of 6 and 9


def folder_name(size: int, dashes: int = DASHES) -> str:
    """The release's folder for images of `size` pixels a side, with paths of so many `dashes`."""
    return f"pathfinder{size}/" + ("curv_baseline" if dashes == 6 else f"curv_contour_length_{dashes}")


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


def find_dots(pixels: ndarray) -> ndarray:
    """Returns the rows and columns, `(2, 2)`, of a grey image's dots: the two brightest patches of 3 × 3 pixels."""
    padded = numpy.pad(pixels.astype(int), 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    patches, reach, dots = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:], 2 + len(pixels) // 32, []
    for _ in range(2):
        row, column = divmod(int(patches.argmax()), patches.shape[1])
        patches[max(0, row - reach) : row + reach + 1, max(0, column - reach) : column + reach + 1] = -1
        dots.append((row, column))
    return numpy.array(dots)
