"""A file's rows as a model's inputs, a row at a time."""

import argparse
import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from hf_longconv.data import class_folders, fasta, raw_images
from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.corpus.folders import list_files
from hf_longconv.data.corpus.plain_text import read_pieces
from hf_longconv.data.corpus.shards import TABLE_SUFFIXES
from hf_longconv.data.labelled import image_in_table, is_archive
from hf_longconv.data.records import is_parquet
from hf_longconv.data.series import fmri
from hf_longconv.data.tables import read_table, text_of
from hf_longconv.data.text_files import START
from hf_longconv.inference.options import Inputs
from hf_longconv.models.fmri.configuration import LongConvFMRIConfig


class Item(NamedTuple):
    place: str
    record: dict[str, Any]  # the columns that the output repeats
    content: Any  # a list of one or two texts, or an image


def files_read(model: Any, path: Path) -> Iterator[Path]:
    """The files that `model` would be given for `path`, or a few more."""
    yield path
    if isinstance(model.config, LongConvFMRIConfig):
        for run in fmri.list_runs(path):
            yield from (run, *fmri.events_files(run))
    elif path.is_dir():
        yield from map(Path, list_files(path)) if model.main_input_name == "input_ids" else _image_files(path)


def _image_files(folder: Path) -> Iterator[Path]:
    return (file for file in sorted(folder.rglob("[!.]*")) if file.suffix.lower() in Image.registered_extensions())


def with_trained_columns(inputs: Inputs, given: argparse.Namespace, trained: list[Any] | None) -> Inputs:
    """Those that the user has not named. A model of one text also reads the usual column, if the file lacks its own."""
    first, second = trained or (inputs.text_column_name, None)
    if not second and first != inputs.text_column_name:
        try:
            any(read_table(Path(next(iter(list_files(given.file)))), [first], inputs.encoding))
        except ValueError:
            return inputs
    names: dict[str, Any] = {"text_column_name": first, "text_pair_column_name": second}
    return dataclasses.replace(inputs, **{flag: name for flag, name in names.items() if flag not in given})


def read_texts(path: Path, options: Inputs) -> Iterator[Item]:
    """A table has a text in each row. Any other file is one text."""
    if is_archive(path):
        for name, content in class_folders.read_files(path, False):
            text = class_folders.decode(content, str(path / name), options.encoding)
            yield Item(str(path / name), {"file": str(name)}, [text])
        return
    columns = [options.text_column_name, *filter(None, [options.text_pair_column_name])]
    for file in map(Path, list_files(path)):
        if (
            plain_suffix(str(file)) in TABLE_SUFFIXES
            or is_parquet(file)
            or (file == path and _has(file, columns, options))
        ):
            for row in read_table(file, columns, options.encoding, whole=True):
                is_fasta = plain_suffix(str(file)) in fasta.SUFFIXES
                record = {"id": row.record["id"]} if is_fasta else row.record  # a sequence may be a chromosome
                yield Item(
                    row.place, record, ["" if value is None else text_of(value, row.place) for value in row.values]
                )
        else:
            text = "".join(piece for piece, _ in read_pieces(file, options.encoding, START, False))
            yield Item(str(file), {"file": str(file.relative_to(path) if path.is_dir() else file)}, [text])


def _has(file: Path, columns: list[str], options: Inputs) -> bool:
    """Whether a file that is not named as a table is one with these columns."""
    try:
        return any(read_table(file, columns, options.encoding))
    except ValueError:
        if columns != [Inputs.text_column_name]:
            raise
        return False


def read_images(path: Path, options: Inputs) -> Iterator[Item]:
    found: Iterator[tuple[dict[str, Any], bytes | None]]
    if path.suffix.lower() in Image.registered_extensions():
        found = iter([({"file": str(path)}, path.read_bytes())])
    elif path.is_dir():
        found = (({"file": str(file.relative_to(path))}, file.read_bytes()) for file in _image_files(path))
    elif is_archive(path):
        found = (({"file": str(name)}, content) for name, content in class_folders.read_files(path, True))
    elif examples := raw_images.read_raw(path):
        found = (({"label": example["labels"][0]}, example["image"]) for example in examples)
    else:
        rows = read_table(path, [options.image_column_name], options.encoding, whole=True)
        found = ((_without_bytes(row.record), image_in_table(row.values[0], path.parent)) for row in rows)
    for number, (record, content) in enumerate(found, 1):
        place = f"{path}, {record.get('file', f'row {number}')}"
        try:
            (image := Image.open(io.BytesIO(content or b""))).load()
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
            raise ValueError(f"{place} is no readable image") from None
        yield Item(place, record, image)


def _without_bytes(record: dict[str, Any]) -> dict[str, Any]:
    return {name: x.get("path") if isinstance(x, dict) and "bytes" in x else x for name, x in record.items()}
