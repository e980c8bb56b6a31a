"""The states of a model's convolutions, as layers of Transformers' `DynamicCache`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from transformers import Cache, DynamicCache, DynamicLayer

from hf_longconv.layers.layout import Layout
from hf_longconv.layers.mixer import States
from hf_longconv.layers.streaming import ConvState
from hf_longconv.models.longconv.configuration import CONV_LAYER_TYPE, LongConvConfig
from hf_longconv.transformers_internals import STATIC_LAYER_TYPE_MAPPING

# The most tokens that are kept so that a crop can undo them. With no bound, Hyena's short convolution, which is three
# times as wide as its long one, would quadruple a long cache.
_MOST_UNDOABLE = 4096
_ONLY_DYNAMIC = "long convolutions need a plain `DynamicCache`: not a static, quantised or offloaded one"


class ConvCacheLayer(DynamicLayer):
    """The layer of a cache that holds the states of one block's convolutions. It has no keys or values."""

    _layer_type = CONV_LAYER_TYPE
    supports_early_init = False

    def __init__(self, **_: Any) -> None:
        super().__init__()
        self.record_past = False
        self.reset()

    def reset(self) -> None:
        self._states: list[ConvState] = []
        self._length = self._since_crop = 0
        self._real: Tensor | None = None  # the mask, up to the last call that brought padding

    def states_for(self, convolutions: int, taps: int, new_tokens: int, real: Tensor | None) -> list[ConvState]:
        """Counts the new tokens, and returns the states that must now take them."""
        if real is not None:
            self._real = torch.cat([self._real_so_far(real), real], 1)
        self._length += new_tokens
        self._since_crop += new_tokens
        self._states = self._states or [ConvState() for _ in range(convolutions)]
        for state in self._states:
            state.undoable = max(min(taps, _MOST_UNDOABLE), self._since_crop if self.record_past else 0)
        return self._states

    def get_seq_length(self) -> int:
        return self._length

    def activate_past_recording(self, **_: Any) -> None:
        self.record_past, self._since_crop = True, 0

    def crop(self, tokens_to_remove: int) -> None:
        if (count := -int(tokens_to_remove)) < 0:
            raise ValueError(f"`crop` takes a negative number of tokens, not the positive {tokens_to_remove}")
        if (remaining := self._length - count) <= 0:
            return self.reset()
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


def prepare_cache(cache: Cache | None, config: LongConvConfig) -> Cache:
    """Returns a cache with the layers that this model needs. It fills an empty one, and refuses an unsuitable one."""
    if cache is None:
        cache = DynamicCache(config=config)
    if not isinstance(cache, DynamicCache) or cache.offloading:
        raise ValueError(_ONLY_DYNAMIC)
    if not cache.layers:
        cache.layers = DynamicCache(config=config).layers
    for index, layer in enumerate(cache.layers):
        # Each checkpoint's own code has a copy of the class, and Transformers builds the one that was imported last.
        is_foreign = getattr(layer, "_layer_type", None) == CONV_LAYER_TYPE and not isinstance(layer, ConvCacheLayer)
        if is_foreign and not cache.get_seq_length(index):
            cache.layers[index] = replacement = ConvCacheLayer()
            replacement.record_past = getattr(layer, "record_past", False)
    holds_convs = [isinstance(layer, ConvCacheLayer) for layer in cache.layers[: config.num_hidden_layers]]
    if holds_convs != [kind == CONV_LAYER_TYPE for kind in config.layer_types]:
        raise ValueError("`cache` was made for other layers. Convolutions take no keys and values, as of prefix tuning")
    if len({cache.get_seq_length(index) for index in range(config.num_hidden_layers)}) > 1:
        raise ValueError(
            "the layers of `cache` hold different lengths, as after a call or a crop that failed; start a new one"
        )
    return cache


def conv_states(block: Any, cache: Cache | None, hidden_states: Tensor, layout: Layout | None) -> States:
    """Returns the states of a block's convolutions, ready for the new `hidden_states`. None if there is no cache."""
    if cache is None:
        return None
    layer, real = cache.layers[block.layer_idx], None if layout is None else layout.real
    assert isinstance(layer, ConvCacheLayer)
    return layer.states_for(block.mixer.convolutions, block.config.kernel_length, hidden_states.shape[1], real)


class _NoStaticLayer:
    def __init__(self, **_: Any) -> None:
        raise ValueError(_ONLY_DYNAMIC)


STATIC_LAYER_TYPE_MAPPING[CONV_LAYER_TYPE] = _NoStaticLayer  # in place of a bare KeyError
