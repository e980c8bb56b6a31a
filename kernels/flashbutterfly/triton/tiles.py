"""The geometry of a transform. The kernels take these objects as compile-time constants."""

import math
from dataclasses import dataclass

SMALLEST_DOT = 16  # tensor cores contract no fewer points


@dataclass(frozen=True)
class Stage:
    """One Butterfly factor: DFTs of size `radix` along one digit of the time index, then twiddles.

    The product runs over a `window` of the index. A radix under 16 shares its window with digits that it leaves
    alone, all of the same row: a zero in the matrix would not keep out another row's NaN.
    """

    radix: int
    below: int  # how far apart this digit's values lie in a row of the tile
    shift: float  # a quarter in the very first stage, which makes the transform negacyclic

    @property
    def window(self) -> int:
        return max(self.radix, SMALLEST_DOT)

    @property
    def below_window(self) -> int:
        return max(1, self.below * self.radix // self.window)

    @property
    def digit_stride(self) -> int:
        """Within the window."""
        return self.below // self.below_window


@dataclass(frozen=True)
class Tile:
    """What one program holds on chip: `(rows, points, columns)` complex values, transformed along `points`.

    A row is a channel. Of its `size` points in all, the tile has times `start + point * step + column`.
    """

    size: int
    rows: int
    radices: tuple[int, ...]
    columns: int = 1
    step: int = 1  # above 1 in the outer passes, where it is the size of a chunk
    precise: bool = False  # float32 accuracy, from three half-precision products in place of one

    @property
    def points(self) -> int:
        return math.prod(self.radices)

    @property
    def values(self) -> int:
        return self.rows * self.points * self.columns

    @property
    def pieces(self) -> int:
        """How many tiles cover a row."""
        return self.size // (self.points * self.columns)

    @property
    def piece_stride(self) -> int:
        return self.points if self.step == 1 else self.columns

    @property
    def is_chunk(self) -> bool:
        """Whether this is the middle one of three passes."""
        return self.step == 1 and self.points < self.size

    @property
    def depth(self) -> int:
        return len(self.radices)

    def stage(self, index: int) -> Stage:
        shift = 0.25 if index == 0 and not self.is_chunk else 0.0
        return Stage(self.radices[index], math.prod(self.radices[index + 1 :]) * self.columns, shift)
