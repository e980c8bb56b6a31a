"""Grows the dashed paths of Pathfinder images, for many images at once.

A path grows a dash at a time, on whole pixels. It turns at random, but away from the border and from earlier dashes.
The rules are those of Linsley et al. (2018), and the settings are those that the Long Range Arena gives for each size.
"""

import math
from typing import NamedTuple

import numpy
from numpy import ndarray
from numpy.random import Generator

_NEAR, _TOUCHING = 1, 2  # bits of a map of earlier dashes: no dash may end near one, or pass where it would touch one
_PLACES_TRIED, _DISTRACTOR_TRIES = 16, 5
_DISTRACTOR_DASHES = 4  # beside long paths of any length, so that a curriculum's stages have the same clutter


class Style(NamedTuple):
    """The settings of a drawing. Lengths are in pixels."""

    size: int
    dash: int  # its length
    margin: int  # half the gap between two dashes
    thickness: float
    brightness: float  # of a pixel that a dash fills
    dot_radius: float
    continuity: float  # a path turns by less than a right angle divided by this
    start_distance: int  # between the starts of the two long paths
    distractor_dashes: int  # of all distractors together
    border: int = 1


STYLES = [
    Style(32, 2, 1, 0.5, 1.5, 1.5, 1.0, 7, 20),
    Style(64, 5, 1, 1, 0.8, 2.5, 1.8, 12, 22),
    Style(128, 5, 2, 1.5, 0.9, 3, 1.8, 20, 35),
    Style(128, 5, 3, 1.5, 0.9, 3, 1.8, 20, 35),
    Style(256, 5, 3, 2, 1, 5, 1.8, 27, 30, border=22),
]


class Dashes(NamedTuple):
    """The dashes of some paths. Both arrays are `(images, paths, dashes)`."""

    heads: ndarray  # the place of each dash's front end, or -1 in a distractor that found no room
    directions: ndarray


class Board:
    """Grows paths in one style.

    An image is a flat array with some padding around it, so a place or a move is one number. A direction is an index
    into the tables of moves.
    """

    def __init__(self, style: Style) -> None:
        self.style, reach = style, style.dash + style.margin
        self.padding = 2 * (reach + style.margin)
        self.side = style.size + 2 * self.padding
        angles = numpy.linspace(0, 2 * math.pi, 4 * round(math.pi * reach / 2), endpoint=False)  # a pixel apart
        self._units = numpy.stack([numpy.sin(angles), numpy.cos(angles)], 1)
        # A path bends at joints, in the middle of its gaps.
        self._to_next_joint, self._to_head = (self._moves(x * self._units) for x in (reach + style.margin, reach))
        to_middle, self.to_tail = (self._moves(-x * self._units) for x in (style.dash / 2, style.dash))
        sharpest = math.ceil(len(angles) / 4 / style.continuity) - 1
        self._turns = numpy.arange(-sharpest, sharpest + 1)
        self._turn_weights = numpy.cos(self._turns * angles[1] * style.continuity, dtype=numpy.float32) ** 2
        # The moves from a joint to the next dash's head, middle and tail: (3, turns, the last direction).
        turned = (self._turns[:, None] + numpy.arange(len(angles))) % len(angles)
        self._probes = (self._to_head + numpy.stack([0 * to_middle, to_middle, self.to_tail]))[:, turned]

        self.window = numpy.indices([self.padding + 3] * 2).reshape(2, -1).T - (self.padding // 2 + 1)
        along = abs(self._units @ self.window.T + style.dash / 2) - style.dash / 2  # past the dash's nearer end
        across = abs(self._units @ (self.window[:, ::-1] * [1, -1]).T)
        ink = (0.75 - along).clip(0, 1) * (style.thickness / 2 + 0.5 - across).clip(0, min(style.thickness, 1))
        self.ink = self.stamps((255 * style.brightness * ink).clip(0, 255).round())
        distance = numpy.hypot(along.clip(0), across) - 2 * style.margin
        self._zones = self.stamps(
            _NEAR * (distance < style.thickness / 2) + _TOUCHING * (distance < style.thickness - 1)
        )
        inside = numpy.zeros([style.size - 2 * style.border] * 2, numpy.uint8)
        self._empty = numpy.pad(inside, self.padding + style.border, constant_values=_NEAR | _TOUCHING).ravel()

    def stamps(self, values: ndarray) -> tuple[ndarray, ndarray]:
        """Shortens patterns over `window`, one a row, to moves and their values. Most zeros are left out."""
        kept = numpy.argsort(values == 0, 1, kind="stable")[:, : numpy.count_nonzero(values, 1).max()]
        return self._moves(self.window)[kept], numpy.take_along_axis(values, kept, 1).astype(numpy.uint8)

    def two_paths(self, rng: Generator, attempts: int, dashes: int) -> tuple[Dashes, ndarray]:
        """Grows two long paths in each of many images. Returns those that met no dead end, and their maps."""
        inset = 2 * self.style.start_distance
        first = self._moves(rng.integers(inset, self.style.size - inset, (attempts, 2)) + self.padding)
        second = first + self._moves(self.style.start_distance * rng.choice(self._units, attempts))
        maps = numpy.tile(self._empty, (attempts, 1))
        paths, done = self._grow(rng, maps, numpy.stack([first, second], 1), dashes)
        return Dashes(paths.heads[done], paths.directions[done]), maps[done]

    def distractors(self, rng: Generator, maps: ndarray) -> Dashes:
        """Grows short paths in each image, where its map has room."""
        count = self.style.distractor_dashes // _DISTRACTOR_DASHES
        heads, directions = numpy.full((2, len(maps), count, _DISTRACTOR_DASHES), -1)
        for number in range(count):
            waiting = numpy.arange(len(maps))
            for _ in range(_DISTRACTOR_TRIES):
                trial = maps[waiting]
                places = self._moves(rng.integers(self.style.size, size=(len(trial), _PLACES_TRIED, 2)) + self.padding)
                starts = numpy.take_along_axis(places, numpy.take_along_axis(trial, places, 1).argmin(1)[:, None], 1)
                path, done = self._grow(rng, trial, starts, _DISTRACTOR_DASHES)
                heads[waiting[done], number], directions[waiting[done], number] = (part[done, 0] for part in path)
                maps[waiting[done]] = trial[done]
                waiting = numpy.delete(waiting, done)
        return Dashes(heads, directions)

    def _moves(self, rows_and_columns: ndarray) -> ndarray:
        return rows_and_columns.round().astype(int) @ [self.side, 1]

    def _grow(self, rng: Generator, maps: ndarray, starts: ndarray, dashes: int) -> tuple[Dashes, ndarray]:
        """Grows paths from `starts`, `(images, paths)`, and marks them in the `maps`.

        Returns their dashes, and the indices of the images in which all paths reached their length.
        """
        heads, directions = numpy.zeros((2, starts.shape[1], dashes, len(maps)), int)
        cells, alive, count = maps.reshape(-1), numpy.arange(len(maps)), len(self._units)
        corners = alive * self.side**2  # with these added, a place is an index into `cells`
        joints = starts.T + corners

        def mark(path: int, dash: int) -> None:
            moves, bits = (table.take(directions[path, dash, alive], 0) for table in self._zones)
            places = moves + heads[path, dash, alive, None]
            cells[places] = cells.take(places) | bits

        for dash, path in numpy.ndindex(dashes, starts.shape[1]):
            last = directions[path, dash - 1, alive] if dash else rng.integers(count, size=len(alive))
            head, middle, tail = cells.take(self._probes.take(last, 2) + joints[path, alive])
            odds = (self._turn_weights[:, None] * ((head | (middle | tail) & _TOUCHING) == 0)).cumsum(0)
            picks = (odds < (1 - rng.random(len(alive), numpy.float32)) * odds[-1]).sum(0)
            chosen, alive = (last + self._turns[picks])[odds[-1] > 0] % count, alive[odds[-1] > 0]
            heads[path, dash, alive] = joints[path, alive] + self._to_head[chosen]
            directions[path, dash, alive] = chosen
            joints[path, alive] += self._to_next_joint[chosen]
            if dash:  # one dash late, or it would block its own successor. So two paths can cross, as in the release
                mark(path, dash - 1)
        for path in range(starts.shape[1]):
            mark(path, -1)
        return Dashes((heads - corners).transpose(2, 0, 1), directions.transpose(2, 0, 1)), alive
