"""Chooses a transform's factors, and how a call is shared between threads."""

import functools
import math
from typing import NamedTuple

from flashbutterfly.sizes import fast_size

_LEAF = 8  # the core's last radix
_L1_BYTES = 32 << 10
# A chunk shares the second-level cache with the matching chunks of the kernel and, going back, of two more buffers.
_CHUNK_BYTES = 128 << 10
# Below this many vectors of work, waking another thread costs more than it saves.
_POINTS_PER_WORKER = 1024


class Factors(NamedTuple):
    radices: tuple[int, ...]
    outer_levels: int  # the first radices, which cut the signal into chunks


@functools.lru_cache(maxsize=1024)
def factorise(real_points: int, lanes: int, chunk_bytes: int = _CHUNK_BYTES) -> Factors:
    """Factors of a complex transform that holds `real_points`, with chunks of at most `chunk_bytes`."""
    size = fast_size(real_points, multiple_of=2 * _LEAF) // 2
    radices = (*_radices(size // _LEAF), _LEAF)
    total_bytes = size * lanes * 8
    # Past the first-level cache one outer level pays: it runs on each strip while that is being loaded.
    outer_levels = int(total_bytes > _L1_BYTES)
    while total_bytes > chunk_bytes * math.prod(radices[:outer_levels]) and outer_levels < len(radices) - 1:
        outer_levels += 1
    return Factors(radices, outer_levels)


def _radices(size: int) -> list[int]:
    """Largest first, so that the fewest levels run outside the cache."""
    radices = []
    for radix in (8, 5, 4, 3, 2):
        while size % radix == 0 and not (radix == 8 and size % 16 == 0 and size % 32):  # 4 × 4 beats 8 × 2
            radices.append(radix)
            size //= radix
    return radices


@functools.lru_cache(maxsize=1024)
def share_out(batch: int, groups: int, size: int, threads: int) -> tuple[int, int]:
    """The number of parts to split the batch in, and of workers, for `groups` vectors of channels."""
    workers = max(1, min(threads, batch * groups * size // _POINTS_PER_WORKER))

    def duration(parts: int) -> float:  # in convolutions; every task transforms its kernel again
        return math.ceil(groups * parts / workers) * (math.ceil(batch / parts) + 0.5)

    # Each task of a split batch keeps a buffer to itself, so their number is bounded.
    most_parts = min(batch, math.ceil(2 * workers / groups))
    parts = min(range(1, most_parts + 1), key=duration)
    return parts, min(workers, groups * parts)
