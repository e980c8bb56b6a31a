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
    """Launches that have run, with an `_Address` for each of the call's tensors and each intermediate buffer.

    Args:
        tensors: The call's own tensors, which must be distinct objects, and appear as such among the arguments.
        launches: Each launch's compiled kernel, number of programs, and arguments in the kernel's order.
    """

    def __init__(self, tensors: Tensors, launches: Sequence[tuple[Any, int, tuple[Any, ...]]]) -> None:
        slots = {id(tensor): slot for slot, tensor in enumerate(tensors)}
        offsets: dict[int, int] = {}  # of each buffer in the workspace
        self._workspace_bytes = 0

        def stand_in(value: Any) -> Any:
            """Returns an argument with addresses in place of its tensors, other than the tables."""
            if isinstance(value, tuple):
                return tuple(map(stand_in, value))
            if not isinstance(value, Tensor) or is_table(value):
                return value
            if id(value) in slots:
                return _Address(slots[id(value)])
            storage = value.untyped_storage()
            if (start := storage.data_ptr()) not in offsets:
                offsets[start] = self._workspace_bytes
                self._workspace_bytes += -(-storage.nbytes() // _ALIGNMENT) * _ALIGNMENT
            return _Address(len(tensors), offsets[start] + value.data_ptr() - start)

        # What Triton's own launch passes after the stream. The three `None`s leave out its profiler's hooks.
        self._launches = [
            (binary.run, programs, (binary.function, binary.packed_metadata, None, None, None, *stand_in(arguments)))
            for binary, programs, arguments in launches
        ]

    def run(self, tensors: Tensors, like: Tensor) -> None:
        """Queues the launches on the current stream of `like`'s device."""
        workspace, device = torch.empty(self._workspace_bytes, dtype=torch.uint8, device=like.device), like.get_device()
        _running.starts = [0 if x is None else x.data_ptr() for x in (*tensors, workspace)]
        with torch.cuda.device(device):
            stream = driver.active.get_current_stream(device)
            for launcher, programs, arguments in self._launches:
                launcher(programs, 1, 1, stream, *arguments)
