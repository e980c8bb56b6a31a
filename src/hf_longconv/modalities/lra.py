"""The three tasks of the Long Range Arena that come in formats of their own."""

import dataclasses
import io
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy
from PIL import Image

from hf_longconv.common.options import described, require
from hf_longconv.data.examples import Example
from hf_longconv.data.lra import listops, pathfinder, release, retrieval
from hf_longconv.modalities.base import Modality, Tensors
from hf_longconv.modalities.image import ImageFiles, Images, ImageTrainingFlags
from hf_longconv.modalities.reader import Reader
from hf_longconv.modalities.text import Texts, TextTrainingFlags
from hf_longconv.modalities.text_files import TextFiles


@dataclasses.dataclass(kw_only=True)
class ListOpsFlags(TextTrainingFlags):
    """The flags for training on ListOps."""

    subexpression_length: int | None = described(None, "ListOps: use a row's longest part of at most so many tokens")

    def __post_init__(self) -> None:
        super().__post_init__()
        fits = self.subexpression_length is None or self.subexpression_length >= listops.LONGEST_INNERMOST
        require(self, "subexpression_length", fits, f"at least {listops.LONGEST_INNERMOST}")


@dataclasses.dataclass(kw_only=True)
class PathfinderFlags(ImageTrainingFlags):
    """The flags for training on Pathfinder."""

    dashes: list[int] | None = described(None, "Pathfinder: read the paths of these lengths; by default 14")
    drawn_size: int | None = described(None, "Pathfinder: the side of the images on disk; by default --image_size")
    random_flips: bool = described(False, "Pathfinder: mirror and turn each training image at random")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "drawn_size", not self.drawn_size or bool(self.image_size), "left out without --image_size")


class _ReleasedFiles(TextFiles):
    """Reads texts from three files, which the module `task` names and parses."""

    task: Any
    comes_from_hub = False

    def read_own_format(self, path: Path) -> Iterator[Example]:
        return self.task.read(path, self.options.encoding)

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]]:
        return self.options.task, {split: [release.find(root, name)] for split, name in self.task.FILES.items()}


class _ListOpsFiles(_ReleasedFiles):
    task = listops

    def read_own_format(self, path: Path) -> Iterator[Example]:
        return listops.read(path, self.options.encoding, getattr(self.options, "subexpression_length", None))

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]]:
        title, files = super().find_release(root)
        most = self.options.subexpression_length
        return title + (f", in subexpressions of up to {most} tokens" if most else ""), files

    def reading_settings(self) -> Any:
        return self.options.subexpression_length


class _RetrievalFiles(_ReleasedFiles):
    task = retrieval

    def has_pairs(self) -> bool:
        return True


class _PathfinderFiles(ImageFiles):
    comes_from_hub, comes_as_files, draws_test_split = False, False, True
    recognises = Reader.recognises

    def read_own_format(self, path: Path) -> Iterator[Example]:
        return pathfinder.read(path)

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]]:
        flag = "image_size" if self.options.drawn_size is None else "drawn_size"
        size, dashes = getattr(self.options, flag), sorted(set(self.options.dashes or [pathfinder.DASHES]))
        if size not in pathfinder.SIZES:
            raise ValueError(f"--{flag} must be one of {pathfinder.SIZES} for Pathfinder, got {size}")
        folders = [release.find(root, pathfinder.folder_name(size, count)) for count in dashes]
        detail = "" if dashes == [pathfinder.DASHES] else f" with {' or '.join(map(str, dashes))} dashes"
        detail += "" if size == self.options.image_size else f", resized to {self.options.image_size} pixels a side"
        return folders[0].parent.name + detail, {"train": folders}

    def source_files(self, path: Path) -> list[Path]:
        return [*sorted(path.glob("metadata/*")), *(image for image, _ in pathfinder.list_images(path))]


class _ReleasedTexts(Texts):
    default_recipe = Modality.default_recipe  # not that of `Texts`, as the benchmark rules out a tokenizer of words


class ListOps(_ReleasedTexts):
    """The ListOps task, whose texts are nested expressions on digits."""

    reader_class, training_flags, clue_name = _ListOpsFiles, ListOpsFlags, "first_operator"
    recorded_flags = ["subexpression_length"]

    def clue(self, content: list[str]) -> Hashable:
        return content[0].partition(" ")[0]

    def fresh_tokenizer(self) -> Any:
        return listops.listops_tokenizer()


class Retrieval(_ReleasedTexts):
    """The Retrieval task, whose examples are pairs of papers."""

    reader_class = _RetrievalFiles


class Pathfinder(Images):
    """The Pathfinder task, whose images are dashed paths. The LRA release has no splits for it."""

    reader_class, training_flags, clue_name = _PathfinderFiles, PathfinderFlags, "dot_distance"
    recorded_flags = ["dashes", "drawn_size", "random_flips"]

    def augment(self, batch: Tensors) -> Tensors:
        if not self.options.random_flips:
            return batch
        import torch

        # `pixel_values` is (batch, colours, side, side), and `input_values` (batch, side * side, colours).
        name, down = ("pixel_values", 2) if "pixel_values" in batch else ("input_values", 1)
        images = batch[name] if down == 2 else batch[name].unflatten(1, [self.options.image_size] * 2)
        coins = torch.rand(3, len(images), 1, 1, 1) < 0.5
        images = torch.where(coins[0], images.flip(down), images)
        images = torch.where(coins[1], images.flip(down + 1), images)
        images = torch.where(coins[2], images.transpose(down, down + 1), images)
        return {**batch, name: images.reshape(batch[name].shape)}

    def clue(self, content: bytes) -> Hashable:
        pixels = numpy.asarray(Image.open(io.BytesIO(content)).convert("L"))
        first, second = pathfinder.find_dots(pixels)
        return int(32 * numpy.linalg.norm(first - second) / len(pixels))
