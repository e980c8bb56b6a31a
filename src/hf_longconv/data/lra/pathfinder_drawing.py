"""Draws Pathfinder images. They pose the release's task in its format, but are not drawn from its distribution."""

from pathlib import Path

import numpy
from numpy import ndarray
from numpy.random import Generator
from PIL import Image, ImageDraw
from tqdm.auto import trange

_DASHES, _DISTRACTOR_DASHES = 14, 4
_IMAGES_A_FOLDER = 1000
_CANVAS = 512  # drawn large and shrunk, which smooths the edges
_TURN = 0.45  # the deviation of a path's change of direction at each dash, in radians
# By image size: a dash and its gap as a share of the side, and the number of distractors.
_STYLES = {32: (0.09, 3), 64: (0.06, 8), 128: (0.045, 16), 256: (0.035, 28)}


def generate(folder: Path, count: int, size: int, seed: int) -> None:
    """Writes `count` images of `size` pixels a side, and their labels, in the release's layout."""
    (folder / "metadata").mkdir(parents=True)
    for index in trange(count, desc="Drawing", disable=None):
        rng = numpy.random.default_rng([seed, index])
        (part, number), label = divmod(index, _IMAGES_A_FOLDER), int(rng.integers(2))
        (folder / f"imgs/{part}").mkdir(parents=True, exist_ok=True)
        draw(rng, size, connected=bool(label)).save(folder / f"imgs/{part}/sample_{number}.png")
        with (folder / f"metadata/{part}.npy").open("a", encoding="ascii") as metadata:
            metadata.write(f"imgs/{part} sample_{number}.png {number} {label} {_DASHES} {_DISTRACTOR_DASHES}\n")


def arrange(rng: Generator, size: int, connected: bool) -> tuple[list[ndarray], list[ndarray]]:
    """Lays out one image in the unit square, and returns its paths' corners and its two dots.

    The first two paths are the long ones. If `connected`, the dots are at the two ends of the first.
    """
    step, distractors = _STYLES[size]
    paths: list[ndarray] = []
    while len(paths) < 2:
        path = _walk(rng, _DASHES, step, paths)
        paths = [] if path is None else [*paths, path]  # the first may leave no room for the second
    rng.shuffle(paths)
    dots = [paths[0][0], paths[0 if connected else 1][-1]]
    for _ in range(distractors):
        if (path := _walk(rng, _DISTRACTOR_DASHES, step, paths)) is not None:
            paths.append(path)
    return paths, dots


def draw(rng: Generator, size: int, connected: bool) -> Image.Image:
    """Draws one random image, in which a dashed path joins the two dots if `connected`."""
    paths, dots = arrange(rng, size, connected)
    step = _STYLES[size][0] * _CANVAS
    image = Image.new("L", (_CANVAS, _CANVAS))
    pen = ImageDraw.Draw(image)
    for path in paths:
        for start, end in zip(path[:-1] * _CANVAS, path[1:] * _CANVAS, strict=True):
            pen.line([*(0.85 * start + 0.15 * end), *(0.15 * start + 0.85 * end)], fill=255, width=round(step / 4))
    for dot in dots:
        pen.circle(list(dot * _CANVAS), step / 2, fill=255)
    return image.reduce(_CANVAS // size)


def _walk(rng: Generator, dashes: int, step: float, others: list[ndarray], tries: int = 200) -> ndarray | None:
    """Draws a random path inside the square, or returns None if none of the `tries` fits.

    It keeps more than a dash away from the `others`, and from its own earlier parts.
    """
    headings = rng.uniform(0, 2 * numpy.pi, (tries, 1)) + rng.normal(0, _TURN, (tries, dashes + 1)).cumsum(1)
    moves = step * numpy.stack([numpy.cos(headings), numpy.sin(headings)], 2)
    candidates = rng.uniform(0, 1, (tries, 1, 2)) + moves.cumsum(1)
    taken = numpy.concatenate([numpy.empty((0, 2)), *others])
    apart = numpy.triu_indices(dashes + 1, 3)
    for path in candidates[(abs(candidates - 0.5) < 0.5 - step / 2).all((1, 2))]:
        gaps = numpy.linalg.norm(path[:, None] - numpy.concatenate([path, taken]), axis=2)
        if min(gaps[apart].min(), gaps[:, len(path) :].min(initial=1)) > 1.2 * step:
            return path
    return None
