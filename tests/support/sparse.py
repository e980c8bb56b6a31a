import mmap
import tempfile

import torch


def with_stride(signal, dim, stride):
    """A copy of a `(3, 3, 3)` signal with a huge stride. On a CPU it lies in a sparse file, and takes a few pages."""
    strides, span = [9, 3, 1], 2 * stride + 32
    strides[dim] = stride
    if not signal.is_cpu:
        return signal.new_empty(span).as_strided(signal.shape, strides).copy_(signal)
    with tempfile.TemporaryFile() as file:
        file.truncate(span * signal.itemsize)
        memory = torch.frombuffer(mmap.mmap(file.fileno(), 0), dtype=signal.dtype)
    return memory.as_strided(signal.shape, strides).copy_(signal)
