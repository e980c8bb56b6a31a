"""The three tasks of the Long Range Arena that come in formats of their own."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.examples import Example
from hf_longconv.data.lra import listops, pathfinder, release, retrieval
from hf_longconv.modalities.base import Modality
from hf_longconv.modalities.image import Images
from hf_longconv.modalities.text import Texts


class _ReleasedTexts(Texts):
    """Texts in three files, which `reader` names and reads."""

    reader: Any
    comes_from_hub = False
    default_recipe = Modality.default_recipe  # not that of `Texts`, as the benchmark rules out a tokenizer of words

    def read_own_format(self, path: Path) -> Iterator[Example]:
        return self.reader.read(path, self.options.encoding)

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]]:
        return self.options.task, {split: [release.find(root, name)] for split, name in self.reader.FILES.items()}


class ListOps(_ReleasedTexts):
    """The ListOps task, whose texts are nested expressions on digits."""

    reader = listops

    def fresh_tokenizer(self) -> Any:
        return listops.listops_tokenizer()


class Retrieval(_ReleasedTexts):
    """The Retrieval task, whose examples are pairs of papers."""

    reader = retrieval

    def has_pairs(self) -> bool:
        return True


class Pathfinder(Images):
    """The Pathfinder task, whose images are dashed paths. The LRA release has no splits for it."""

    comes_from_hub, comes_as_files, draws_test_split = False, False, True
    recognises = Modality.recognises

    def read_own_format(self, path: Path) -> Iterator[Example]:
        return pathfinder.read(path)

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]]:
        if (size := self.options.image_size) not in pathfinder.SIZES:
            raise ValueError(f"--image_size must be one of {pathfinder.SIZES} for Pathfinder, got {size}")
        folder = release.find(root, pathfinder.folder_name(size))
        return folder.parent.name, {"train": [folder]}

    def source_files(self, path: Path) -> list[Path]:
        return [*sorted(path.glob("metadata/*")), *(image for image, _ in pathfinder.list_images(path))]
