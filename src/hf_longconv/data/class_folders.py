"""Reads `CLASS/FILE` trees of images or texts, from a folder or a tar archive."""

import io
import tarfile
from collections.abc import Container, Iterator
from pathlib import Path, PurePath

from PIL import Image

from hf_longconv.data.containers import DAMAGED_ARCHIVE
from hf_longconv.data.examples import Example, image_example
from hf_longconv.data.text_files import TextReader

_SPLIT_NAMES = ("train", "validation")
_UNLABELLED = "unsup"  # IMDB's reviews without a rating


def list_files(root: Path) -> list[Path]:
    if not root.is_dir():
        return [root]
    return sorted(path for folder in root.iterdir() if folder.is_dir() for path in folder.rglob("*") if path.is_file())


def read_files(root: Path, images: bool) -> Iterator[tuple[PurePath, bytes]]:
    return (_read_folder if root.is_dir() else _read_archive)(
        root, Image.registered_extensions() if images else {".txt"}
    )


def decode(content: bytes, name: str, encoding: str | None) -> str:
    return "".join(TextReader(io.BytesIO(content), name, encoding))


def read_class_folders(root: Path, images: bool, encoding: str | None) -> Iterator[Example]:
    name = None
    for name, content in read_files(root, images):
        if name.parts[0].casefold() in _SPLIT_NAMES:
            raise ValueError(f"{root} holds the split {name.parts[0]!r} where a class should be; pass it as --data_dir")
        if images:
            yield image_example(content, str(root / name), [name.parts[0]])
        else:
            yield {"texts": [decode(content, str(root / name), encoding)], "labels": [name.parts[0]]}
    if name is None and any(read_files(root, not images)):
        found, task = ("texts, and no images", "text") if images else ("images, and no texts", "image")
        raise ValueError(f"{root} holds {found}; pass --task {task}")


def _is_example(name: PurePath, suffixes: Container[str]) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX")) for part in name.parts)
    return not is_hidden and name.suffix.lower() in suffixes and name.parent.name not in ("", _UNLABELLED)


def _read_folder(root: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    for path in list_files(root):
        if _is_example(name := path.relative_to(root), suffixes):
            yield name, path.read_bytes()


def _read_archive(path: Path, suffixes: Container[str]) -> Iterator[tuple[PurePath, bytes]]:
    """An archive may wrap its classes in further folders, so a file's class is the folder that it is in."""
    homes = set()
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePath(member.name)
                if member.isfile() and _is_example(name, suffixes) and (file := archive.extractfile(member)):
                    homes.add(str(name.parent.parent))
                    if len(homes) > 1:  # the test data would be trained on
                        raise ValueError(
                            f"{path} holds both {' and '.join(sorted(homes))}. Unpack it, and pass --data_dir"
                        )
                    yield PurePath(*name.parts[-2:]), file.read()
    except (tarfile.TarError, *DAMAGED_ARCHIVE) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
