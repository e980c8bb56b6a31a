"""Reads `CLASS/FILE` trees of images or texts, from a folder or a tar archive."""

import io
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePath

from PIL import Image

from hf_longconv.data.examples import Example, image_example
from hf_longconv.data.text_files import DAMAGED_GZIP, decode_lines

_UNLABELLED = "unsup"  # IMDB's reviews without a rating


def list_files(root: Path) -> list[Path]:
    if not root.is_dir():
        return [root]
    return sorted(path for folder in root.iterdir() if folder.is_dir() for path in folder.rglob("*") if path.is_file())


def read_class_folders(root: Path, images: bool, encoding: str | None) -> Iterator[Example]:
    suffixes = Image.registered_extensions() if images else {".txt"}
    for name, content in _read_folder(root) if root.is_dir() else _read_archive(root):
        is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
        if is_hidden or name.suffix.lower() not in suffixes or len(name.parts) < 2 or name.parts[0] == _UNLABELLED:
            continue
        if images:
            yield image_example(content, str(root / name), [name.parts[0]])
        else:
            text = "".join(decode_lines(io.BytesIO(content), str(root / name), encoding))
            yield {"texts": [text], "labels": [name.parts[0]]}


def _read_folder(root: Path) -> Iterator[tuple[PurePath, bytes]]:
    for path in list_files(root):
        yield path.relative_to(root), path.read_bytes()


def _read_archive(path: Path) -> Iterator[tuple[PurePath, bytes]]:
    """An archive may wrap its classes in further folders, so a file's class is the folder that it is in."""
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                if member.isfile() and (file := archive.extractfile(member)):
                    yield PurePath(*PurePath(member.name).parts[-2:]), file.read()
    except (tarfile.TarError, *DAMAGED_GZIP) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
