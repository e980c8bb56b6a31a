"""Runs a stack of S4-style blocks on a live signal as calls of the C++ core alone, on buffers that stay in the cache.

On a block of 64 samples, torch takes several times as long to start its steps as to compute them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flashbutterfly.backends import resolve
from flashbutterfly.cpu import abi, why_unavailable
from flashbutterfly.cpu.chain import GROUP, FusedStep, PreparedChain
from flashbutterfly.cpu.partitioned import Partitioned
from hf_longconv.fast.switch import may_run
from hf_longconv.models.mixers_longconv import S4

_PIECE = 256  # positions


def can_fuse(body: Any) -> bool:
    """Returns whether a model's body has stock S4-style blocks that the core can run."""
    config, weight = body.config, next(body.parameters())
    is_usual = (
        config.prenorm and config.norm_type != "batch" and not config.state_size and weight.dtype == torch.float32
    )
    is_on_core = resolve(config.conv_backend, weight) == "cpu" and not why_unavailable()
    parts = [part for part in body.layers.modules() if not isinstance(part, torch.nn.ModuleList)]
    is_stock = all(type(block.mixer) is S4 for block in body.layers) and may_run(*parts)
    is_stock = is_stock and all(type(block.mixer.out_proj) is torch.nn.Linear for block in body.layers)
    return is_usual and is_on_core and is_stock and config.hidden_size % GROUP == 0


class LiveBlocks:
    """Takes the next hidden states, `(batch, length, width)`, through all the `blocks`."""

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._blocks = blocks
        self.reset()

    def reset(self) -> None:
        """Forgets all inputs."""
        self._steps: list[tuple[PreparedChain, list[Partitioned], PreparedChain]] = []
        self._views: Callable[[int], Any] = functools.cache(self._views_for)

    def advance(self, x: Tensor) -> Tensor:
        """Returns the last block's outputs."""
        batch, length, _ = x.shape
        if length > _PIECE:
            return torch.cat([self.advance(piece) for piece in x.split(_PIECE, 1)], 1)
        if not self._steps:
            self._prepare(batch, x.shape[2])
        first, last, normed, mixed = self._views(length)
        first.copy_(x)
        for norm, convs, rest in self._steps:
            norm.run_on(batch * length)
            for conv, target in zip(convs, mixed, strict=True):
                conv.advance(normed, target, length)
            rest.run_on(batch * length)
        return last.clone()

    @torch.inference_mode(False)  # or a later block outside that mode could not write to the buffers
    def _prepare(self, batch: int, width: int) -> None:
        config, self._batch = self._blocks[0].config, batch
        widths = width, width, width, width * config.kernels_per_feature
        self._buffers = [torch.empty(batch * _PIECE, x, dtype=torch.float32, device="cpu") for x in widths]
        x, y, normed, mixed = self._buffers
        for block in self._blocks:
            norm, linear = block.norm, block.mixer.out_proj
            first = [FusedStep(f"{config.norm_type}_norm", norm.weight, getattr(norm, "bias", None), norm.eps)]
            rest = [FusedStep("gelu"), FusedStep("linear", linear.weight, linear.bias), FusedStep("glu")]
            convs = [Partitioned(conv.regularized()[0], conv.skip, batch) for conv in block.mixer.convs]
            self._steps.append((PreparedChain(x, first, None, normed), convs, PreparedChain(mixed, rest, x, y)))
            x, y = y, x

    def _views_for(self, length: int) -> tuple[Tensor, Tensor, bytes, list[bytes]]:
        """Returns the input and the output in the buffers, and the convolutions' as the core takes them."""
        *states, normed, mixed = (x[: self._batch * length].unflatten(0, (-1, length)) for x in self._buffers)
        targets = [abi.describe(part.mT) for part in mixed.split(normed.shape[2], 2)]
        return states[0], states[len(self._blocks) % 2], abi.describe(normed.mT), targets
