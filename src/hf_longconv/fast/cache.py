"""The decoding cache: the states of a model's convolutions, as layers of Transformers' `DynamicCache`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from transformers import Cache, DynamicCache, DynamicLayer

from hf_longconv.fast.recurrence import ModalState
from hf_longconv.fast.streaming import ConvState, Kernel
from hf_longconv.fast.switch import may_run
from hf_longconv.models.convolution_longconv import Convolution, LongConv, regularize
from hf_longconv.models.inputs_longconv import ONLY_DYNAMIC, BlockCache
from hf_longconv.transformers_internals import STATIC_LAYER_TYPE_MAPPING

CONV_LAYER_TYPE = "long_conv"
# The most tokens that are kept so that a crop can undo them. With no bound, Hyena's short convolution, which is three
# times as wide as its long one, would quadruple a long cache.
_MOST_UNDOABLE = 4096


class ConvCacheLayer(DynamicLayer):
    """The layer of a cache that holds the states of one block's convolutions. It has no keys or values."""

    _layer_type = CONV_LAYER_TYPE
    supports_early_init = False

    def __init__(self, **_: Any) -> None:
        super().__init__()
        self.record_past = False
        self.reset()

    def reset(self) -> None:
        self._states: list[Any] = []  # in the order in which the block calls its convolutions
        self._length = self._since_crop = 0
        self._real: Tensor | None = None  # the mask, up to the last call that brought padding

    def next_state(self, cache: BlockCache, conv: Convolution, new_tokens: int, real: Tensor | None) -> Any:
        """Returns the state of the block's next convolution, `conv`. The first one counts the new tokens."""
        if self.is_new(cache):
            self._states.append(ModalState() if conv.config.state_size else ConvState())
        state, cache.calls = self._states[cache.calls], cache.calls + 1
        if cache.calls == 1:
            if real is not None and isinstance(state, ConvState):
                self._real = torch.cat([self._real_so_far(real), real], 1)
            self.count(new_tokens)
        if isinstance(state, ConvState):
            state.undoable = self.undoable(conv)
        return state

    def count(self, new_tokens: int) -> None:
        """Adds tokens to the length."""
        self._length += new_tokens
        self._since_crop += new_tokens

    def undoable(self, conv: Convolution, new_tokens: int = 0) -> int:
        """Returns how many inputs a crop must be able to undo, once there are `new_tokens` more."""
        recorded = self._since_crop + new_tokens if self.record_past else 0
        return max(min(conv.config.kernel_length, _MOST_UNDOABLE), recorded)

    def is_new(self, cache: BlockCache) -> bool:
        """Returns whether the layer holds no inputs of the block's next convolution."""
        return cache.calls == len(self._states)

    def get_seq_length(self) -> int:
        return self._length

    def activate_past_recording(self, **_: Any) -> None:
        self.record_past, self._since_crop = True, 0

    def crop(self, tokens_to_remove: int) -> None:
        if (count := -int(tokens_to_remove)) < 0:
            raise ValueError(f"`crop` takes a negative number of tokens, not the positive {tokens_to_remove}")
        if (remaining := self._length - count) <= 0:
            return self.reset()
        if any(isinstance(state, ModalState) for state in self._states):
            if count:
                raise ValueError(f"cannot crop {count} tokens: a model with a `state_size` keeps no past inputs")
            return
        if not all(state.can_take_back(count, self._length) for state in self._states):
            raise ValueError(
                f"cannot crop {count} tokens: the convolutions have dropped inputs that they would need again. "
                "After `activate_past_recording()`, "
                "a `DynamicCache(config=model.config)` can go back to its last crop."
            )
        removed = None
        if self._real is not None and self._real.shape[1] > remaining:
            removed, self._real = self._real_so_far(self._real)[:, remaining:], self._real[:, :remaining]
        for state in self._states:
            state.take_back(count, removed)
        self._length, self._since_crop = remaining, 0

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self._select_rows(lambda rows: rows.index_select(0, beam_idx.to(rows.device)))

    def batch_repeat_interleave(self, repeats: int) -> None:
        self._select_rows(lambda rows: rows.repeat_interleave(repeats, 0))

    def batch_select_indices(self, indices: Tensor) -> None:
        self._select_rows(lambda rows: rows[indices])

    def _select_rows(self, select: Callable[[Tensor], Tensor]) -> None:
        self._real = None if self._real is None else select(self._real)
        for state in self._states:
            state.select_rows(select)

    def _real_so_far(self, like: Tensor) -> Tensor:
        known = like[:, :0] if self._real is None else self._real
        return functional.pad(known, (0, self._length - known.shape[1]), value=True)


def layer_types(config: Any) -> list[str]:
    """Returns the kind of each layer, which `DynamicCache` reads. Other readers of config.json refuse it."""
    layers = range(config.num_hidden_layers)
    stock = (config.attention_layers or ()) if may_run(even_compiled=True) else layers
    return ["full_attention" if index in stock else CONV_LAYER_TYPE for index in layers]


def with_conv_layers(cache: Cache, config: Any) -> Cache:
    """Gives a cache that has no layers those that this model needs, and refuses one that has others."""
    if not cache.layers:
        cache.layers = DynamicCache(config=config).layers
    holds_convs = [isinstance(layer, ConvCacheLayer) for layer in cache.layers[: config.num_hidden_layers]]
    if holds_convs != [kind == CONV_LAYER_TYPE for kind in config.layer_types]:
        raise ValueError(
            "`cache` was made for other layers, or with the fast paths off. "
            "Convolutions take no keys and values, as of prefix tuning"
        )
    if len({cache.get_seq_length(index) for index in range(config.num_hidden_layers)}) > 1:
        raise ValueError(
            "the layers of `cache` hold different lengths, as after a call or a crop that failed; start a new one"
        )
    return cache


def conv_layer(cache: BlockCache | None) -> ConvCacheLayer | None:
    """Returns a block's layer of the cache, or None if it has none of this kind, as in the plain model."""
    layer = cache.whole.layers[cache.index] if cache is not None and cache.index < len(cache.whole.layers) else None
    return layer if isinstance(layer, ConvCacheLayer) else None


def convolve_next(conv: Convolution, state: ConvState | ModalState, x: Tensor, real: Tensor | None) -> Tensor:
    """Returns the outputs at the new inputs `x`, and adds `x` to what `state` remembers."""
    if isinstance(state, ModalState):
        y = state.advance(conv, x, real, _version(conv))
    else:
        y = state.advance(
            x, real, Kernel(conv.taps, functools.partial(_first_taps, conv), _version(conv), conv.backend())
        )
    return y if conv.skip is None else torch.addcmul(y, conv.skip, x)


def _first_taps(conv: Convolution, count: int) -> Tensor:
    config = conv.config
    drops = conv.training and config.kernel_dropout  # dropout draws the same numbers only on the same shape
    if not isinstance(conv, LongConv) or drops or (config.smooth_width and config.smooth_domain != "time"):
        return conv.regularized(count)[0][:, :count]
    return regularize(conv.taps_of(conv.kernel)[:, : count + config.smooth_width], config)[:, :count]


def _version(conv: Convolution) -> Hashable | None:
    """Returns a value that changes whenever the taps do, or None if nothing made from them may be kept."""
    config = conv.config
    # Decoding steps write in place and branch on their position, which suits neither autograd nor compiling.
    if torch.is_grad_enabled() or not may_run() or (conv.training and config.kernel_dropout):
        return None
    writes = sum(x._version for x in conv._parameters.values() if x is not None and not x.is_inference())
    return writes, config.squash, config.smooth_width, config.smooth_domain


class _NoStaticLayer:
    def __init__(self, **_: Any) -> None:
        raise ValueError(ONLY_DYNAMIC)


STATIC_LAYER_TYPE_MAPPING[CONV_LAYER_TYPE] = _NoStaticLayer  # in place of a bare KeyError
