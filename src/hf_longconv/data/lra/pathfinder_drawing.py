"""Draws Pathfinder images with the release's settings, and writes them in its format."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy
from numpy import ndarray
from numpy.random import Generator
from PIL import Image
from tqdm.auto import tqdm

from hf_longconv.common.background import ahead
from hf_longconv.data.lra.pathfinder import DASHES
from hf_longconv.data.lra.pathfinder_balance import Balance
from hf_longconv.data.lra.pathfinder_paths import STYLES, Board, Dashes

_IMAGES_A_FOLDER = 1000
_PIXELS_A_ROUND = 2**26  # of all attempts that are made together
_MOST_ATTEMPTS = 2**14


class Drawing(NamedTuple):
    """An image, with what it shows. A place is a row and a column."""

    pixels: ndarray
    is_connected: bool
    dots: ndarray  # (2, 2): one at the start of a long path, and one at the end of the same or the other
    paths: ndarray  # (2, dashes, 2, 2): the tail and the head of each dash of the long paths


def generate(folder: Path, count: int, size: int, seed: int, dashes: int = DASHES) -> None:
    """Writes `count` images of `size` pixels a side, and their labels, in the release's layout."""
    (folder / "metadata").mkdir(parents=True)
    drawn = ahead(itertools.islice(drawings(size, dashes, seed), count), _IMAGES_A_FOLDER)  # while these are saved
    stream = enumerate(tqdm(drawn, f"{dashes} dashes", count, disable=None))
    for part, group in itertools.groupby(stream, lambda item: item[0] // _IMAGES_A_FOLDER):
        (folder / f"imgs/{part}").mkdir(parents=True)
        with (folder / f"metadata/{part}.npy").open("w", encoding="ascii") as metadata:
            for number, (_, drawing) in enumerate(group):
                Image.fromarray(drawing.pixels).save(folder / f"imgs/{part}/sample_{number}.png", compress_level=1)
                metadata.write(f"imgs/{part} sample_{number}.png {number} {drawing.is_connected:d} {dashes}\n")


def drawings(size: int, dashes: int, seed: int) -> Iterator[Drawing]:
    """Yields random drawings without end, whose two long paths have so many `dashes`."""
    rng, boards = numpy.random.default_rng([seed, size, dashes]), [Board(x) for x in STYLES if x.size == size]
    balance = Balance(rng, size, dashes)
    while True:
        drawn = [drawing for board in boards for drawing in _draw_some(rng, board, dashes, balance)]
        yield from (drawn[index] for index in rng.permutation(len(drawn)))


def _draw_some(rng: Generator, board: Board, dashes: int, balance: Balance) -> Iterator[Drawing]:
    paths, maps = board.two_paths(rng, min(_MOST_ATTEMPTS, _PIXELS_A_ROUND // board.side**2), dashes)
    tips = numpy.stack([paths.heads + board.to_tail[paths.directions], paths.heads], -1)
    places = numpy.stack(divmod(tips, board.side), -1) - board.padding
    # The dots may be at the start of either path and at the end of either. The four choices are tried in random order.
    images = numpy.arange(len(maps)).repeat(4)
    first, last = divmod(rng.permuted(numpy.tile(numpy.arange(4), (len(maps), 1)), axis=1).ravel(), 2)
    along = places.reshape(len(maps), 2, 2 * dashes, 2)
    ends = numpy.stack([along[images, first, :4], along[images, last, :-5:-1]], 1)
    chosen = balance.pick(images, first == last, ends)
    kept, first, last = images[chosen], first[chosen], last[chosen]

    canvas = numpy.zeros((len(kept), board.side**2), numpy.uint8)
    distractors = board.distractors(rng, maps[kept])
    for heads, directions in (Dashes(paths.heads[kept], paths.directions[kept]), distractors):
        for path, dash in numpy.ndindex(heads.shape[1:]):
            _stamp(canvas, heads[:, path, dash], *(table[directions[:, path, dash]] for table in board.ink))
    disc = (board.style.dot_radius + 0.5 - numpy.linalg.norm(board.window, axis=1)).clip(0, 1)
    for dot in (tips[kept, first, 0, 0], tips[kept, last, -1, 1]):
        _stamp(canvas, dot, *board.stamps(255 * disc[None]))
    inside = slice(board.padding, -board.padding)
    pixels = canvas.reshape(-1, board.side, board.side)[:, inside, inside]
    return map(Drawing, pixels, (first == last).tolist(), ends[chosen, :, 0], places[kept])


def _stamp(canvas: ndarray, places: ndarray, moves: ndarray, values: ndarray) -> None:
    """Brightens the pixels around one place in each image. A place of -1 is left out."""
    pixels = numpy.arange(len(canvas))[:, None], places.clip(0)[:, None] + moves
    canvas[pixels] = numpy.maximum(canvas[pixels], values * (places >= 0)[:, None])
