"""Runs a causal model on a live signal or an endless text, a block at a time."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flashbutterfly import StreamingConv
from hf_longconv.fast.live_blocks import LiveBlocks, can_fuse
from hf_longconv.fast.recurrence import ModalState
from hf_longconv.fast.streaming import continuing_backend
from hf_longconv.models.convolution_longconv import Convolution
from hf_longconv.models.modeling_longconv import (
    LongConvForCausalLM,
    LongConvForMaskedLM,
    LongConvForTokenClassification,
    LongConvModel,
)
from hf_longconv.models.modes_longconv import ModalConv

_HEADS = LongConvModel, LongConvForCausalLM, LongConvForMaskedLM, LongConvForTokenClassification
_OBSTACLES = {
    "bidirectional": "it sees the future",
    "butterfly_block_size": "its learned transform sees the future",
    "attention_layers": "attention keeps all of the past",
}


class Stream:
    """Runs a causal model on one block after another, with no delay, and with the result of one pass over them all.

    Call it with the next `(batch, length)` tokens or `(batch, length, features)` values, of any length. It returns the
    model's logits for them or, for a bare body, its hidden states. The model runs as in evaluation, with no gradient.

    Args:
        model: A language model, a tagger or a body, which is causal and has no attention.
    """

    def __init__(self, model: nn.Module) -> None:
        _check_can_stream(model)
        self._model: Any = model
        self._stamp: list[Any] = []
        self.reset()

    def reset(self) -> None:
        """Starts a new signal. It may have another batch size, and the model may have other weights."""
        self._batch: int | None = None
        self._weights = [*self._model.parameters(), *self._model.buffers()]
        if self._stamp != (stamp := _stamp_of(self._weights)):
            self._trace()
            self._stamp = stamp
        for part in self._live:
            part.reset()

    @torch.no_grad()
    def _trace(self) -> None:
        """Records the plain model's steps, with live convolutions. On a short block, Python would take most time."""
        twin: Any = copy.deepcopy(self._model, {id(weight): weight for weight in self._weights}).eval()
        body = next(module for module in twin.modules() if isinstance(module, LongConvModel))
        self._live: list[Any] = [LiveBlocks([*body.layers])] if can_fuse(body) else []
        if self._live:
            body.layers = nn.ModuleList([_AllBlocks(self._live[0].advance)])
        self._live += [_LiveConv(module) for module in twin.modules() if isinstance(module, Convolution)]
        name, sample = next(iter(twin.dummy_inputs.items()))
        self._features, self._dtype, self._device = sample.shape[2:], twin.dtype, twin.device
        for module in twin.modules():  # a trace looks at every attribute, and this one would warn
            module._loss_function = None
        sample = self._converted(sample)
        with warnings.catch_warnings(action="ignore"):  # of checks that the trace leaves out, and `__call__` makes
            self._run = torch.jit.trace(_MainOutput(twin, name), sample, check_trace=False).forward
        self._nothing = self._run(sample)[:1, :0]

    def __call__(self, block: Tensor) -> Tensor:
        """Returns the model's output for the next block. A block that is refused leaves the stream as it was."""
        block = self._converted(block)
        if self._batch not in (None, len(block)):
            raise ValueError(
                f"the stream has a batch of {self._batch}, and the block one of {len(block)}; `reset()` it"
            )
        if _stamp_of(self._weights) != self._stamp:
            raise ValueError("the model's weights have changed since the stream began; `reset()` it")
        if not block.shape[1]:
            return self._nothing.expand(len(block), -1, -1)
        with torch.no_grad(), torch.jit.optimized_execution(False):  # optimising would stall at each new length
            output = self._run(block)
        self._batch = len(block)
        return output

    def _converted(self, block: Tensor) -> Tensor:
        """Checks a block, and returns it on the model's device and in its dtype."""
        if not isinstance(block, Tensor):
            raise TypeError(f"a block must be a tensor, got {type(block).__name__}")
        block = block[..., None] if self._features == (1,) and block.ndim == 2 else block
        if block.ndim < 2 or block.shape[2:] != self._features or not len(block):
            wanted = ", ".join(map(str, ["batch >= 1", "length", *self._features]))
            raise ValueError(f"a block must have the shape ({wanted}), got {tuple(block.shape)}")
        if self._features:
            if not math.isfinite(block.sum(dtype=torch.float32).item()):
                raise ValueError("the block holds NaN or an infinity, which would spoil the outputs after it")
            return block.to(self._device, self._dtype)
        ids, tokens = block.to(self._device, torch.long), self._model.config.vocab_size
        if block.is_floating_point() or (ids.numel() and not 0 <= ids.min() <= ids.max() < tokens):
            raise ValueError(f"this model reads tokens, which are whole numbers from 0 to {tokens - 1}")
        return ids


def _check_can_stream(model: Any) -> None:
    name, inner = type(model).__name__, model.get_base_model() if hasattr(model, "peft_config") else model
    if not isinstance(inner, _HEADS):
        raise ValueError(f"a {name} cannot stream: only a long-convolution language model, tagger or body can")
    for field, reason in _OBSTACLES.items():
        if value := getattr(model.config, field):
            raise ValueError(f"this {name} cannot stream: with `{field}`={value!r}, {reason}")
    if (size := getattr(model.config, "frame_size", 1)) > 1:
        raise ValueError(f"this {name} cannot stream: with `frame_size`={size}, it waits for a whole frame")


def _stamp_of(weights: list[Tensor]) -> list[Any]:
    return [(x.data_ptr(), 0 if x.is_inference() else x._version) for x in weights]


class _MainOutput(nn.Module):
    """Gives a model one tensor as its input, the argument `name`, and one as its output."""

    def __init__(self, model: nn.Module, name: str) -> None:
        super().__init__()
        self.model, self.name = model, name

    def forward(self, block: Tensor) -> Tensor:
        return self.model(**{self.name: block}, use_cache=False)[0]


class _AllBlocks(nn.Module):
    """Stands for the whole stack of blocks, which `advance` runs."""

    def __init__(self, advance: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.advance = advance

    def forward(self, x: Tensor, **_: Any) -> Tensor:
        return _Untraced.apply(x, self.advance)


class _LiveConv:
    """Takes over the call of the operator in `conv`, and remembers its inputs from block to block."""

    def __init__(self, conv: Any) -> None:
        self._conv, self._regularized = conv, conv.regularized
        conv.regularized, conv.convolve = lambda length: [], self._convolve
        self.reset()

    @torch.no_grad()
    def reset(self) -> None:
        """Forgets all inputs, and makes the kernel again: fused optimisers change weights and leave no sign of it."""
        conv, self._modes, self._partitions = self._conv, ModalState(), None
        if not isinstance(conv, ModalConv):
            (kernel,) = self._regularized(conv.taps)
            skip = None if conv.skip is None else conv.skip.to(kernel.dtype)
            self._partitions = StreamingConv(kernel, skip, backend=continuing_backend(conv.config.conv_backend, kernel))

    def advance(self, x: Tensor) -> Tensor:
        if self._partitions is not None:
            return self._partitions(x.mT).mT
        return torch.addcmul(self._modes.advance(self._conv, x, None, version=0), self._conv.skip, x)

    def _convolve(self, _: list[Tensor], u: Tensor, in_gate: Tensor | None, out_gate: Tensor | None) -> Tensor:
        y = _Untraced.apply(u if in_gate is None else u * in_gate, self.advance)
        return y if out_gate is None else y * out_gate


class _Untraced(torch.autograd.Function):
    """A step that a trace keeps as a call of Python."""

    @staticmethod
    def forward(_: Any, x: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
        return x.clone() if torch.jit.is_tracing() else step(x)
