"""Reads the two binary formats that small image sets come in: MNIST's IDX, and CIFAR-10's binary version."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy
from PIL import Image

from hf_longconv.data.containers import DAMAGED_ARCHIVE, open_bytes
from hf_longconv.data.examples import Example

_CIFAR_RECORD = 1 + 3 * 32 * 32


def idx_labels_path(images: Path) -> Path:
    """The path of the labels that go with an IDX file of images, as MNIST names them."""
    return images.with_name(images.name.replace("images", "labels").replace("idx3", "idx1"))


def read_raw(path: Path) -> Iterator[Example] | None:
    """Reads the examples of an IDX or CIFAR-10 file, or returns None if the file is named as neither."""
    return _read_idx(path) if "idx3" in path.name else _read_cifar(path) if path.suffix == ".bin" else None


def _read_idx(path: Path) -> Iterator[Example]:
    images, labels = _idx_array(path, 3), _idx_array(idx_labels_path(path), 1)
    if len(images) != len(labels):
        raise ValueError(f"{path} has {len(images)} images, and {idx_labels_path(path)} {len(labels)} labels")
    return map(_example, images, labels)


def _read_cifar(path: Path) -> Iterator[Example]:
    content = numpy.fromfile(path, numpy.uint8)
    if len(content) % _CIFAR_RECORD:
        raise ValueError(f"{path} is not a whole file of CIFAR-10's binary version")
    for record in content.reshape(-1, _CIFAR_RECORD):
        yield _example(record[1:].reshape(3, 32, 32).transpose(1, 2, 0), record[0])


def _idx_array(path: Path, dimensions: int) -> numpy.ndarray:
    try:
        with open_bytes(path) as file:
            magic, *shape = struct.unpack(f">{1 + dimensions}I", file.read(4 + 4 * dimensions))
            if magic != 0x800 + dimensions:
                raise ValueError("wrong magic number")
            return numpy.frombuffer(file.read(), numpy.uint8).reshape(shape)
    except (struct.error, ValueError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{path} is not a whole IDX file of bytes: {error}") from None


def _example(pixels: numpy.ndarray, label: int) -> Example:
    Image.fromarray(pixels).save(content := io.BytesIO(), "PPM")
    return Example("", content.getvalue(), [str(label)], {"label": str(label)})
