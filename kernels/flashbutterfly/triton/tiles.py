"""Describes the tile of values that one program works on. The kernels take a tile as a compile-time constant."""

import math
from dataclasses import dataclass

SMALLEST_DOT = 16  # tensor cores contract no fewer points
RUN = 16  # neighbouring times that share a scale. In float16 they fill a 32-byte sector
HOPPER = 90  # the compute capability of an H100, the only GPU on which the kernels have been timed and tuned


def has_shared_operands(capability: int) -> bool:
    """Returns whether a GPU's tensor cores can read from shared memory, as an H100's and a B200's do."""
    return 90 <= capability < 120


@dataclass(frozen=True)
class Tile:
    """The shape of what one program holds on chip: `rows` of so many `runs`, multiplied as `(rows, columns)`."""

    rows: int
    runs: int
    warps: int
    across: bool = False  # whether a row's runs are of neighbouring channels, and not one after another in time
    precise: bool = False  # float32 accuracy, from three half-precision products in place of one
    resident: bool = False  # whether the registers can keep the tables from one step of a loop to the next
    capability: int = 0  # NVIDIA's compute capability, such as 90; 0 on AMD and in the interpreter

    @property
    def reads_shared(self) -> bool:
        """Whether the products read their right operand from shared memory, where a table can then stay."""
        return has_shared_operands(self.capability) and self.rows >= 64

    @property
    def prefetches(self) -> bool:
        """Whether a program asks for its values ahead of their use. A precise tile has no registers to spare."""
        return self.capability == HOPPER and not self.precise

    @property
    def loops(self) -> bool:
        """Whether a program may take several windows. The largest precise tile leaves no registers for a loop."""
        return not (self.precise and self.values == 4096)

    @property
    def columns(self) -> int:
        """The number of values in a row of the tile."""
        return self.runs * RUN

    @property
    def values(self) -> int:
        """The number of values in the tile."""
        return self.rows * self.columns

    @property
    def channels(self) -> int:
        """The number of channels that the tile covers."""
        return self.runs if self.across else 1

    @property
    def width(self) -> int:
        """The number of time steps that a row of the tile covers."""
        return self.columns // self.channels

    def covering(self, channels: int, length: int) -> dict[str, int]:
        """Returns the kernel arguments that tile a batch entry: `groups` of channels by `pieces` of time."""
        groups, pieces = math.ceil(channels / self.channels), math.ceil(length / (self.rows * self.width))
        return {"channels": channels, "groups": groups, "pieces": pieces}
