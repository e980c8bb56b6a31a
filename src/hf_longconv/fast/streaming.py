"""Exact convolution of a signal that arrives a few tokens at a time, in O(log² taps) amortised a token.

Time is cut into epochs. One call of the operator opens an epoch, and adds all earlier inputs to its outputs
(FutureFill, Agarwal et al. 2024). Within it, the inputs of each finished block are added to the outputs of the next
block of that size, for every power of two (Flash Inference, Oncescu et al. 2024). The newest inputs are summed
directly. A block of several inputs is instead convolved with the rest of its epoch's.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly import long_conv
from flashbutterfly.backends import resolve
from hf_longconv.models.inputs_longconv import slots_when_first

SMALLEST_TILE = 32  # measured: 16 and 64 cost a step about a tenth more
_KEPT_TAPS = 256  # an epoch keeps this many; the few larger tiles compute their taps again
_SHORTEST_EPOCH, _BLOCKS_AN_EPOCH = 64, 3
_HISTORY_PER_EPOCH = 8  # longer epochs would be opened less often, and hold more memory


class Kernel(NamedTuple):
    """Describes a causal kernel to a `ConvState`: its length, and a function that returns its first taps."""

    length: int
    first_taps: Callable[[int], Tensor]
    version: Hashable | None  # changes when the taps do. None if nothing made from them may be kept
    backend: str


def continuing_backend(backend: str, like: Tensor) -> str:
    """Returns the backend for the calls that go on from earlier inputs.

    They are few, and of ever new sizes. Triton would stall for seconds to compile each, so torch takes its place.
    """
    return "torch" if resolve(backend, like) == "triton" else backend


class _Epoch:
    """The partial outputs of one epoch, as tiles. Positions count from `origin`.

    Tile `s` holds what the inputs before `s` add to the outputs from `s` on.
    """

    def __init__(self, origin: int, from_history: Tensor, taps: Tensor, version: Hashable) -> None:
        self.origin, self.length, self.version = origin, from_history.shape[1], version
        # Copies, so that the rest of the operator's result and of the kernel can be freed.
        self.tiles = {0: from_history.clone()}
        self.taps = taps[:, : min(self.length, _KEPT_TAPS)].clone()
        self.newest_last = taps[:, :SMALLEST_TILE].flip(1).T.contiguous()

    def output(self, inputs: Tensor, position: int, kernel: Kernel) -> Tensor:
        """Returns the output at `position`: its tile's share, plus a direct sum over the newest inputs."""
        older = position % SMALLEST_TILE
        start = position - older
        recent = min(older + 1, self.newest_last.shape[0])
        direct = inputs.narrow(1, self.origin + position + 1 - recent, recent) * self.newest_last[-recent:]
        return direct.sum(1, keepdim=True).add_(self._tile(inputs, start, kernel).narrow(1, older, 1))

    def _tile(self, inputs: Tensor, start: int, kernel: Kernel) -> Tensor:
        if start not in self.tiles:
            size = start & -start
            earlier = self._tile(inputs, start - size, kernel)[:, size : 2 * size]
            block = inputs.narrow(1, self.origin + start - size, size).to(earlier.dtype)
            padded = functional.pad(block, (0, 0, 0, earlier.shape[1]))
            taps = self.first_taps(padded.shape[1], kernel)
            self.keep_tiles_up_to(start - size)
            added = long_conv(padded.mT, taps, backend=continuing_backend(kernel.backend, padded)).mT
            self.tiles[start] = earlier + added[:, size:]
        return self.tiles[start]

    def first_taps(self, count: int, kernel: Kernel) -> Tensor:
        """Returns at least the first `count` taps, or all that the kernel has."""
        return self.taps if count <= _KEPT_TAPS else kernel.first_taps(count).to(self.taps.dtype)

    def keep_tiles_up_to(self, position: int) -> None:
        """Drops the tiles that start after `position`."""
        self.tiles = {start: tile for start, tile in self.tiles.items() if start <= position}


class ConvState:
    """What one causal convolution remembers. Each row's real inputs lie next to each other, and end at `_end`."""

    def __init__(self) -> None:
        self._inputs: Tensor | None = None  # (batch, the past and room for the epoch, channels)
        self._end = 0
        self._epoch: _Epoch | None = None
        self._kernel_length = 0
        self.undoable = 0  # `take_back` must be able to undo this many inputs, those of the next call included

    def advance(self, x: Tensor, real: Tensor | None, kernel: Kernel) -> Tensor:
        """Appends the inputs `x`, and returns their outputs. `real` is false for padding, and None if there is none."""
        batch, count, _ = x.shape
        if self._inputs is not None and self._inputs.shape[0] != batch:
            raise ValueError(f"the cache holds a batch of {len(self._inputs)}, and the input one of {batch}")
        self._kernel_length = kernel.length
        if kernel.version is None or real is not None or self._inputs is None:
            return self._open_epoch(x, real, kernel)
        if count == 1:
            return self._step(x, kernel)
        return self._block(x, kernel) if self._has_room(count, kernel) else self._open_epoch(x, None, kernel)

    def is_empty(self) -> bool:
        """Returns whether the state holds no inputs."""
        return self._end == 0

    def start(self, x: Tensor, kernel_length: int) -> None:
        """Remembers first inputs whose outputs the caller computes. No epoch opens until a step needs one."""
        self._kernel_length = kernel_length
        self._keep(x, x.shape[1])

    def can_take_back(self, count: int, seen: int) -> bool:
        """Returns whether undoing `count` of the `seen` inputs leaves all the history that the kernel reaches."""
        return self._end == seen or self._end - count >= self._kernel_length - 1

    def take_back(self, count: int, real: Tensor | None) -> None:
        """Undoes the last `count` inputs, of which `real` marks those that were not padding."""
        if self._inputs is None:
            return
        if real is not None:  # rows lose different numbers of inputs
            padding = count - real.sum(1, keepdim=True).to(self._inputs.device)
            sources = torch.arange(self._end - count, device=padding.device) + padding
            self._inputs = self._inputs.gather(1, sources[..., None].expand(-1, -1, self._inputs.shape[2]))
        self._end -= count
        if real is not None or self._epoch is None or self._end < self._epoch.origin:
            self._epoch = None
        else:
            self._epoch.keep_tiles_up_to(self._end - self._epoch.origin)

    def select_rows(self, select: Callable[[Tensor], Tensor]) -> None:
        """Applies `select`, which picks or repeats rows of the batch, to everything that the state holds."""
        self._inputs = None if self._inputs is None else select(self._inputs)
        if self._epoch is not None:
            self._epoch.tiles = {start: select(tile) for start, tile in self._epoch.tiles.items()}

    def _keep(self, inputs: Tensor, known: int) -> None:
        """Stores the inputs that the kernel reaches, and at least as many again for `take_back`."""
        forgotten = max(0, known - self._kernel_length - max(self._kernel_length, self.undoable))
        self._inputs, self._end = inputs[:, forgotten:].clone() if forgotten else inputs, known - forgotten

    def _has_room(self, count: int, kernel: Kernel) -> bool:
        """Returns whether the present epoch can take `count` more inputs."""
        epoch = self._epoch
        if epoch is None or self._inputs is None or epoch.version != kernel.version:
            return False
        is_read_only = self._inputs.is_inference() and not torch.is_inference_mode_enabled()
        return not is_read_only and self._end + count <= epoch.origin + epoch.length

    def _block(self, x: Tensor, kernel: Kernel) -> Tensor:
        """Takes several inputs within the epoch. Only its own inputs are convolved again."""
        assert self._epoch is not None
        assert self._inputs is not None
        self._inputs.narrow(1, self._end, x.shape[1]).copy_(x)
        first, self._end = self._end - self._epoch.origin, self._end + x.shape[1]
        from_history = self._epoch.tiles[0]
        own = self._inputs[:, self._epoch.origin : self._end].to(from_history.dtype)
        taps = self._epoch.first_taps(own.shape[1], kernel)
        y = long_conv(own.mT, taps, backend=continuing_backend(kernel.backend, own)).mT
        return y[:, first:] + from_history[:, first : own.shape[1]]

    def _step(self, token: Tensor, kernel: Kernel) -> Tensor:
        if not self._has_room(1, kernel):
            self._open_epoch(token[:, :0], None, kernel)
        assert self._epoch is not None
        assert self._inputs is not None
        self._inputs.narrow(1, self._end, 1).copy_(token)
        self._end += 1
        return self._epoch.output(self._inputs, self._end - 1 - self._epoch.origin, kernel)

    def _open_epoch(self, x: Tensor, real: Tensor | None, kernel: Kernel) -> Tensor:
        """Calls the operator once on the history, `x`, and zeros that stand for the new epoch's inputs."""
        past = x[:, :0] if self._inputs is None else self._inputs[:, : self._end]
        if real is not None:
            x = x.masked_fill(~real[..., None], 0)
        known = past.shape[1] + x.shape[1]
        ahead = 0
        if kernel.version is not None:
            ahead = max(_SHORTEST_EPOCH, min(known, max(kernel.length, self.undoable)) // _HISTORY_PER_EPOCH)
            if not self.is_empty():  # more blocks of this size may follow
                ahead = max(ahead, min(_BLOCKS_AN_EPOCH * x.shape[1], kernel.length // 2))
        inputs = torch.cat([past, x, x.new_zeros(len(x), ahead, x.shape[2])], 1)
        if real is not None:  # the new padding goes before the row's first input
            padding = functional.pad(~real, (past.shape[1], ahead))
            slots = slots_when_first(padding)[..., None].expand_as(inputs)
            inputs = torch.zeros_like(inputs).scatter(1, slots, inputs)

        first = max(0, past.shape[1] - (kernel.length - 1))
        window = inputs[:, first:].to(torch.promote_types(x.dtype, torch.float32))
        taps = kernel.first_taps(window.shape[1]).to(window.dtype)
        backend = kernel.backend if self.is_empty() else continuing_backend(kernel.backend, window)
        y = long_conv(window.mT, taps, backend=backend).mT

        self._keep(inputs, known)
        self._epoch = _Epoch(self._end, y[:, known - first :], taps, kernel.version) if ahead else None
        if real is None:
            return y[:, past.shape[1] - first : known - first]
        return y.gather(1, (slots[:, past.shape[1] : known] - first).clamp(min=0))
