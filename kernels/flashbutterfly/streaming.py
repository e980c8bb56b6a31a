"""The operator for a signal that arrives a block at a time."""

import torch
from torch import Tensor

from flashbutterfly import backends, cpu
from flashbutterfly.conv import long_conv
from flashbutterfly.cpu import abi
from flashbutterfly.cpu.partitioned import Partitioned
from flashbutterfly.operands import Operands
from flashbutterfly.validation import validate


class StreamingConv:
    """A causal `long_conv` of an endless signal. Each call takes the next block, of any length, and adds no delay.

    It works on a copy of the kernel, has no gradient, and needs the same memory however long it runs. The first block
    sets the batch, the dtype and the device.

    Args:
        k: The kernel, `(channels, taps)`.
        skip: The weight with which each channel's input is added to its output, `(channels,)`.
        backend: As for `long_conv`. On `"cpu"`, the time of a step grows only with the log of the taps. The others
            convolve all the inputs that the kernel reaches again, for each block.
    """

    def __init__(self, k: Tensor, skip: Tensor | None = None, *, backend: str = "auto") -> None:
        if backend not in backends.BACKENDS:
            raise ValueError(f"`backend` must be one of {backends.BACKENDS}, got {backend!r}")
        if not isinstance(k, Tensor):
            raise TypeError(f"`k` must be a tensor, got {type(k).__name__}")
        validate(Operands(k.new_empty(0, len(k), 1), k, skip, None, None, None))
        self._kernel, self._skip = k.detach().clone(), None if skip is None else skip.detach().clone()
        self._backend = backend
        self.reset()

    def reset(self) -> None:
        """Forgets all inputs."""
        self._kind: tuple[object, ...] | None = None  # of the first block
        self._partitioned: Partitioned | None = None
        self._recent = torch.empty(0)  # the inputs that the kernel reaches, for the other backends

    def __call__(self, u: Tensor) -> Tensor:
        """Returns the outputs at the next inputs `u`, which are `(batch, channels, length)` with any strides."""
        if u.ndim == 3 and not u.shape[2]:
            return torch.empty_like(u)
        if (kind := (u.shape[:-1], u.dtype, u.device)) != self._kind:
            self._start(u)
            self._kind = kind
        if self._partitioned is not None:
            self._partitioned.advance(abi.describe(u), abi.describe(y := torch.empty_like(u)), u.shape[2])
            return y
        inputs = torch.cat([self._recent, u.detach()], 2)
        y = long_conv(inputs, self._kernel, self._skip, backend=self._backend)[..., self._recent.shape[2] :]
        self._recent = inputs[..., u.shape[2] :].clone()
        return y

    def _start(self, u: Tensor) -> None:
        if self._kind is not None:
            raise ValueError(
                f"the block is {tuple(u.shape)} in {u.dtype} on {u.device}, and the first was {self._kind}"
            )
        validate(Operands(u, self._kernel, self._skip, None, None, None))
        if self._backend != "direct" and backends.select(self._backend, u) is cpu:
            self._partitioned = Partitioned(self._kernel, self._skip, len(u))
        else:
            self._recent = u.new_zeros(*u.shape[:2], self._kernel.shape[1] - 1)
