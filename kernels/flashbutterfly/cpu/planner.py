"""Chooses a transform's factors, and how a call is shared between threads.

The lanes of a SIMD vector are filled in one of two ways. "Across channels", they hold one time step of neighbouring
channels. "Along time", they hold neighbouring time steps of one row, which is one channel of one batch entry.
"""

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
# The measured cost of a point along time, where one across channels costs 1. Folding takes shuffles, but keeps a long
# row in the cache. A strided row is moved an element at a time.
_SHORT_ROW_COST, _LONG_ROW_COST, _STRIDED_ROW_COST = 1.1, 0.8, 1.9
_LONGEST_SHORT_ROW = 4096  # up to here, transposing dense rows into the lanes measures up to 1.6 times as fast
_MOST_DIRECT_TAPS, _MOST_LANES = 8, 16
_DIRECT_TAPS_A_LANE, _MOST_DIRECT_TAPS_FORWARD = 4, 32
_SMALLEST_WINDOW, _WINDOW_PER_MARGIN = 512, 4  # real points, for overlap-save
_BUNDLE_CHANNELS, _BUNDLE_BYTES = 128, 512 << 10  # neighbours share pages, but each keeps a spectrum in the cache
_SHORTEST_STAGED_ROW, _MOST_STAGED_ENTRIES = 32768, 8  # each worker holds 16 channels of every entry


class Factors(NamedTuple):
    """The radix of each level of a transform, and the way that it fills a vector's lanes."""

    radices: tuple[int, ...]
    outer_levels: int  # how many of the first radices cut the signal into chunks that fit the cache
    along_time: bool  # whether a vector's lanes hold neighbouring times of one row, and not neighbouring channels

    @property
    def size(self) -> int:
        """The transform's number of complex points, or 0 if the taps are summed with no transform."""
        return math.prod(self.radices) if self.radices else 0

    def groups(self, channels: int, lanes: int) -> int:
        """Returns how many transforms it takes to hold all the channels."""
        return channels if self.along_time else math.ceil(channels / lanes)


class Problem(NamedTuple):
    """The shape, layout and direction of a call, which is all that its plan needs to know about it."""

    batch: int
    channels: int
    length: int
    past_taps: int  # both counts leave out the taps that never meet the input
    future_taps: int
    rows_are_dense: bool  # whether neighbouring times are neighbours in memory
    backward: bool


class Plan(NamedTuple):
    """How the core runs a call: the transform's factors, and the fields of `Schedule` in `core/abi.h`."""

    factors: Factors
    parts: int
    workers: int
    staged: bool = False
    bundle: int = 1
    hop: int = 0
    lead: int = 0
    trail: int = 0


@functools.lru_cache(maxsize=1024)
def make_plan(problem: Problem, lanes: int, threads: int) -> Plan:
    """Chooses the method for a call, and shares its work between threads.

    The first method that applies is taken:

    1. A few taps are summed directly.
    2. A row much longer than its kernel goes a window at a time, by overlap-save.
    3. Long strided rows of a small batch are staged, which means copied into dense rows, and transformed there.
    4. Any other row is transformed whole.
    """
    batch, channels, length, past_taps, future_taps, rows_are_dense, backward = problem
    most_direct = _MOST_DIRECT_TAPS if backward else min(_MOST_DIRECT_TAPS_FORWARD, _DIRECT_TAPS_A_LANE * lanes)
    if past_taps + future_taps <= most_direct:
        # A short row would not repay the work of starting on it.
        along = (rows_are_dense or 2 * channels < lanes) and length >= _MOST_DIRECT_TAPS * lanes
        workers = max(1, min(threads, batch * channels * length // (8 * lanes * _POINTS_PER_WORKER)))
        return Plan(Factors((), 0, along), 1, workers)
    reach = max(past_taps - 1, future_taps)
    # The input's gradient reaches the other way, from the same windows.
    margins = (reach, reach) if backward else (past_taps - 1, future_taps)
    lead, trail = (math.ceil(margin / _MOST_LANES) * _MOST_LANES for margin in margins)
    window = 1 << (max(_SMALLEST_WINDOW, _WINDOW_PER_MARGIN * (lead + trail)) - 1).bit_length()
    if length > (4 if backward else 2) * window:
        factors = choose(window, channels, lanes, rows_are_dense)
        hop = 2 * factors.size * (lanes if factors.along_time else 1) - lead - trail
        return _shared(factors, batch * math.ceil(length / hop), channels, lanes, threads)._replace(
            hop=hop, lead=lead, trail=trail
        )
    can_stage = batch <= _MOST_STAGED_ENTRIES and channels >= _MOST_LANES * threads
    if not rows_are_dense and can_stage and length >= _SHORTEST_STAGED_ROW:
        return Plan(along_time(length + reach, lanes), 1, threads, staged=True)
    return _shared(choose(length + reach, channels, lanes, rows_are_dense), batch, channels, lanes, threads)


def _shared(factors: Factors, steps: int, channels: int, lanes: int, threads: int) -> Plan:
    """Returns a plan that bundles neighbouring channels into tasks, and shares the `steps` windows between threads."""
    groups = factors.groups(channels, lanes)
    fitting = max(_MOST_LANES // lanes, _BUNDLE_BYTES // (8 * lanes * factors.size))  # at least a cache line's worth
    largest_bundle = min(_BUNDLE_CHANNELS // lanes, fitting, groups // threads)
    bundle = 1 if factors.along_time else 1 << max(1, largest_bundle).bit_length() - 1
    return Plan(factors, *share_out(steps, math.ceil(groups / bundle), bundle * factors.size, threads), bundle=bundle)


def leaves_lanes_empty(batch: int, channels: int, length: int) -> bool:
    """Returns whether a call has many short rows of few channels, where `torch.fft` measures faster.

    Such rows fill a vector neither across channels nor along time.
    """
    return batch >= 256 and channels <= 3 and length < 128


def choose(real_points: int, channels: int, lanes: int, rows_are_dense: bool) -> Factors:
    """Returns the factors of the cheaper way to fill the lanes: across channels, or along time."""
    across, along = across_channels(real_points, lanes), along_time(real_points, lanes)
    is_gathered = channels < lanes and across.size * lanes * 8 >= _CHUNK_BYTES  # as a vector of too few channels is
    if is_gathered or (rows_are_dense and across.size > _LONGEST_SHORT_ROW):
        along_cost = _LONG_ROW_COST
    else:
        along_cost = _SHORT_ROW_COST if rows_are_dense else _STRIDED_ROW_COST
    return along if along_cost * along.size * channels < across.size * across.groups(channels, lanes) else across


def across_channels(real_points: int, lanes: int, chunk_bytes: int = _CHUNK_BYTES) -> Factors:
    """Returns the factors for one channel in each lane, holding `real_points` in chunks of at most `chunk_bytes`."""
    size = fast_size(math.ceil(real_points / 2), multiple_of=_LEAF)
    radices = radices_of(size)
    total_bytes = size * lanes * 8
    # Past the first-level cache one outer level pays: it runs on each strip while that is being loaded.
    outer_levels = int(total_bytes > _L1_BYTES)
    while total_bytes > chunk_bytes * math.prod(radices[:outer_levels]) and outer_levels < len(radices) - 1:
        outer_levels += 1
    return Factors(radices, outer_levels, along_time=False)


def along_time(real_points: int, lanes: int) -> Factors:
    """Returns the factors of the transform left once a row is folded into the lanes, a square tile at a time."""
    size = fast_size(math.ceil(real_points / (2 * lanes)), multiple_of=max(lanes, _LEAF))
    return Factors(radices_of(size), 0, along_time=True)  # folding is the outer pass


def radices_of(size: int) -> tuple[int, ...]:
    """Factors `size` into radices. The largest come first, so that the fewest levels run outside the cache."""
    radices, size = [], size // _LEAF
    for radix in (8, 5, 4, 3, 2):
        while size % radix == 0 and not (radix == 8 and size % 16 == 0 and size % 32):  # 4 × 4 beats 8 × 2
            radices.append(radix)
            size //= radix
    return *radices, _LEAF


def share_out(batch: int, groups: int, size: int, threads: int) -> tuple[int, int]:
    """Returns how many parts to split the batch into, and how many workers to use.

    Each batch entry takes `groups` transforms of `size` points.
    """
    workers = max(1, min(threads, batch * groups * size // _POINTS_PER_WORKER))

    def duration(parts: int) -> float:
        """Estimates the slowest worker's time, in convolutions. Each task adds half of one to transform its kernel."""
        return math.ceil(groups * parts / workers) * (math.ceil(batch / parts) + 0.5)

    # Each task of a split batch keeps a buffer to itself, so their number is bounded.
    most_parts = min(batch, math.ceil(2 * workers / groups))
    parts = min(range(1, most_parts + 1), key=duration)
    return parts, min(workers, groups * parts)
