"""Repeats the launches of an earlier call on other tensors of the same shapes, strides, dtypes and alignment.

Planning a call, and Triton's search for each binary, cost the host several times what a GPU needs for a call of
ordinary size. A replay does neither: it allocates one workspace, and hands the binaries to Triton's launcher.
"""

import threading
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from triton.runtime import driver

from flashbutterfly.triton.tables import is_table

Tensors = Sequence[Tensor | None]
_ALIGNMENT = 512  # bytes, as torch's allocator aligns a tensor on a GPU
_running = threading.local()  # `starts`: the addresses of the tensors that this thread is replaying on


def signature_of(tensors: Tensors) -> list[Hashable]:
    """Returns all that the launches of a call can depend on, of each of its tensors."""
    return [None if x is None else (x.shape, x.stride(), x.dtype, x.data_ptr() % 16) for x in tensors]


class _Address:
    """Stands for a tensor among a kernel's arguments. Triton's launcher takes anything that has a `data_ptr`."""

    def __init__(self, slot: int, offset: int = 0) -> None:
        self._slot, self._offset = slot, offset

    def data_ptr(self) -> int:
        """Returns the address in the call that is being replayed."""
        return _running.starts[self._slot] + self._offset


class Replay:
    """The launches of a call, with an `_Address` for each of its tensors and each intermediate buffer.

    The call's own `tensors` must be distinct objects, and appear as such among the kernels' arguments.
    """

    def __init__(self, tensors: Tensors) -> None:
        self._slots = {id(tensor): slot for slot, tensor in enumerate(tensors)}
        self._workspace_slot, self._workspace_bytes = len(tensors), 0
        self._offsets: dict[tuple[int, int], int] = {}  # in the workspace, by a buffer's address and size
        self._launches: list[tuple[Any, int, tuple[Any, ...]]] = []

    def __len__(self) -> int:
        return len(self._launches)

    def add(self, binary: Any, programs: int, arguments: tuple[Any, ...]) -> None:
        """Notes a launch that has just run. The `arguments` are in the kernel's order."""
        # What Triton's own launch passes after the stream. The three `None`s leave out its profiler's hooks.
        passed = binary.function, binary.packed_metadata, None, None, None, *self._stand_in(arguments)
        self._launches.append((binary, programs, passed))  # a binary is unloaded once nothing refers to it

    def _stand_in(self, value: Any) -> Any:
        """Returns an argument with addresses in place of its tensors, other than the tables."""
        if isinstance(value, tuple):
            return tuple(map(self._stand_in, value))
        if not isinstance(value, Tensor) or is_table(value):
            return value
        if id(value) in self._slots:
            return _Address(self._slots[id(value)])
        # Where torch gave a freed buffer's memory to a later one, they share their place in the workspace too.
        start, size = buffer = value.untyped_storage().data_ptr(), value.untyped_storage().nbytes()
        if buffer not in self._offsets:
            self._offsets[buffer] = self._workspace_bytes
            self._workspace_bytes += -(-size // _ALIGNMENT) * _ALIGNMENT
        return _Address(self._workspace_slot, self._offsets[buffer] + value.data_ptr() - start)

    def run(self, tensors: Tensors, like: Tensor) -> None:
        """Queues the launches on the current stream of `like`'s device."""
        workspace, device = torch.empty(self._workspace_bytes, dtype=torch.uint8, device=like.device), like.get_device()
        _running.starts = [0 if x is None else x.data_ptr() for x in (*tensors, workspace)]
        with torch.cuda.device(device):
            stream = driver.active.get_current_stream(device)
            for binary, programs, arguments in self._launches:
                binary.run(programs, 1, 1, stream, *arguments)
