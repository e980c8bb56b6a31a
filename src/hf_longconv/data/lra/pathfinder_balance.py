"""Picks Pathfinder drawings so that the ends of their paths tell nothing of the label."""

import collections

import numpy
from numpy import ndarray
from numpy.random import Generator

_GREATEST_SURPLUS = 4  # of one label over the other, among all images whose dots are equally far apart
_FEWEST_DASHES = 6  # the release's shortest. The ends of a shorter path are most of it, so few would be left
_WAVES, _ENDS = 512, 13


class Balance:
    """Drops a drawing if its label is already the commoner one among the kept drawings that are like it."""

    def __init__(self, rng: Generator, size: int, dashes: int) -> None:
        self._size, self._weighs_ends = size, dashes >= _FEWEST_DASHES
        self._by_distance = collections.Counter[int]()  # how many more connected drawings than others were kept
        # The product of two drawings' random waves is large for similar ends, and near 0 for others (Rahimi and Recht
        # 2007). So the sum of the kept drawings' waves, signed by their labels, holds the surplus around any ends.
        self._frequencies = rng.normal(size=(_ENDS, _WAVES)) * rng.uniform(0.5, 2.5, _WAVES)
        self._phases, self._by_ends = rng.uniform(0, 2 * numpy.pi, _WAVES), numpy.zeros(_WAVES)

    def pick(self, images: ndarray, labels: ndarray, ends: ndarray) -> ndarray:
        """Returns the indices of the drawings to keep, at most one for each of the `images`, which are in order.

        `ends` is `(drawings, 2, 4, 2)`: from each dot inwards, the row and column of each tip of the first two dashes.
        """
        distances = numpy.linalg.norm(ends[:, 0, 0] - ends[:, 1, 0], axis=1).astype(int).tolist()
        descriptions, signs = self._describe(ends), (2 * labels - 1).tolist()
        kept: list[int] = []
        for index, (sign, distance) in enumerate(zip(signs, distances, strict=True)):
            if (kept and images[kept[-1]] == images[index]) or sign * self._by_distance[distance] >= _GREATEST_SURPLUS:
                continue
            if self._weighs_ends:
                waves = sign * numpy.cos(descriptions[index] @ self._frequencies + self._phases)
                if self._by_ends @ waves > 0:
                    continue
                self._by_ends += waves
            self._by_distance[distance] += sign
            kept.append(index)
        return numpy.array(kept, int)

    def _describe(self, ends: ndarray) -> ndarray:
        """Returns `_ENDS` numbers of order one for each drawing, which do not change when it is turned or mirrored."""
        tips = (ends - self._size / 2 + 0.5) @ [1, 1j] * (4 / self._size)  # complex numbers, from the centre
        dots, headings = tips[:, :, 0], (tips[:, :, 1::2] - tips[:, :, :1]).reshape(-1, 4)
        line = dots[:, 1:] - dots[:, :1]
        turned = numpy.hstack([dots, 0.7 * headings / abs(headings)]) * numpy.exp(-1j * numpy.angle(line))
        mirrored = numpy.where(turned[:, :1].imag < 0, turned.conj(), turned)
        return numpy.hstack([mirrored.real, mirrored.imag, abs(line)])
