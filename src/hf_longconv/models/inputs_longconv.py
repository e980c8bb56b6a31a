"""Checks a forward pass's inputs, and keeps padding out of convolutions, and packed documents out of each other."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from transformers import Cache, DynamicCache, DynamicLayer

from .compat_longconv import CACHE_NAME

ONLY_DYNAMIC = "long convolutions need a plain `DynamicCache`: not a static, quantised or offloaded one"


class BatchLayout:
    """Describes a batch's padding, packed documents and image width. It is made once, for all layers.

    Args:
        real: `(batch, length)`, false for padding. None if there is no padding.
        documents: `(batch, length)`, the number of each token's document, from 1. None if rows are not packed.
        image_width: The width of the image whose pixels a row holds. None for other inputs.
    """

    attention_mask: Tensor | None = None  # true where a token attends. None is all tokens, or all up to it if causal
    attention_options: dict[str, Any] = {}

    def __init__(self, real: Tensor | None = None, documents: Tensor | None = None, image_width: int | None = None):
        self.real, self.documents, self.image_width = real, documents, image_width
        self.is_whole = real is None and documents is None
        # Zeros at the end are harmless, but zeros in the middle would lengthen the lags across them.
        moves = real is not None and (is_recorded() or bool((real[:, 1:] & ~real[:, :-1]).any()))
        self._slots = slots_when_first(real)[..., None] if real is not None and moves else None
        self._numbers = None if documents is None else self._hide(documents[..., None])[..., 0]
        needs_fixed_shapes = is_recorded() and not torch.jit.is_tracing()
        self._batches = [] if self._numbers is None or needs_fixed_shapes else _batches_of_like_length(self._numbers)

    def to(self, device: Any, **_: Any) -> "BatchLayout":
        """Moves a layout that was worked out on the host to the device of the signals, in place."""
        for name, tensor in [] if is_recorded() else list(vars(self).items()):
            if isinstance(tensor, Tensor):
                setattr(self, name, send(tensor, torch.device(device)))
        self._batches = [send(batch, torch.device(device)) for batch in self._batches]
        return self

    def convolve(self, conv: Callable[[Tensor], Tensor], x: Tensor, bidirectional: bool) -> Tensor:
        """Applies `conv` to `x` as if each document were alone in its row, with no padding."""
        x = self._hide(x)
        if self._numbers is None:
            y = conv(x)
        elif self._batches:
            y = _convolve_in_batches(conv, x, self._batches)
        else:
            y = _convolve_by_halves(conv, x, self._numbers, bidirectional)
        return y if self._slots is None else y.gather(1, self._slots.expand_as(y))

    def _hide(self, x: Tensor) -> Tensor:
        """Moves each row's real tokens to its start, and fills the rest with zeros."""
        if self.real is not None:
            x = x.masked_fill(~self.real[..., None], 0)
        return x if self._slots is None else torch.zeros_like(x).scatter(1, self._slots.expand_as(x), x)


class BlockCache:
    """The part of `whole` that belongs to the block `index` in one pass: its own layer, and then `spare` ones."""

    def __init__(self, whole: Cache, index: int, spare: Iterator[int]) -> None:
        self.whole, self.index, self.spare, self.calls = whole, index, spare, 0

    def update(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Appends `(batch, heads, length, size)` keys and values, and returns all. Each call has a layer of its own."""
        layer, self.calls = next(self.spare) if self.calls else self.index, self.calls + 1
        self.whole.layers += [DynamicLayer() for _ in range(layer + 1 - len(self.whole.layers))]
        return self.whole.update(keys, values, layer)


def slots_when_first(chosen: Tensor) -> Tensor:
    """Returns each token's index once the `chosen` ones have moved, in order, to the start of their row."""
    chosen_so_far = chosen.long().cumsum(1)
    return torch.where(chosen, chosen_so_far, chosen_so_far[:, -1:] + (~chosen).long().cumsum(1)) - 1


def _batches_of_like_length(numbers: Tensor) -> list[Tensor]:
    """Groups the documents into batches, each a tensor of token indices with one document in a row.

    The lengths in a batch are within a factor of two, which bounds its padding.
    """
    starts = functional.pad(numbers.diff() != 0, (1, 0), value=True).flatten().nonzero()[:, 0]
    end = torch.ones_like(numbers).sum()  # as a tensor, so that a trace does not keep its value
    lengths = starts.diff(append=end[None])
    octaves = lengths.float().log2().ceil()
    # A trace would fix the number of batches too, so it puts all documents in one.
    choices = [lengths > 0] if torch.jit.is_tracing() else [octaves == octave for octave in octaves.unique()]
    batches = []
    for chosen in choices:
        offsets = torch.arange(lengths[chosen].max(), device=numbers.device)  # type: ignore[call-overload]
        batches.append(torch.where(offsets < lengths[chosen, None], starts[chosen, None] + offsets, end))
    return batches


def _convolve_in_batches(conv: Callable[[Tensor], Tensor], x: Tensor, batches: list[Tensor]) -> Tensor:
    tokens = functional.pad(x.flatten(0, 1), (0, 0, 0, 1))  # the extra token is the padding of every batch
    results = torch.cat([conv(tokens[batch]).flatten(0, 1) for batch in batches])
    places = torch.cat([batch.flatten() for batch in batches])
    return results.new_zeros(tokens.shape).index_copy(0, places, results)[:-1].view(x.shape)


def _convolve_by_halves(conv: Callable[[Tensor], Tensor], x: Tensor, documents: Tensor, bidirectional: bool) -> Tensor:
    """Keeps documents apart by log(length) convolutions. No shape depends on the data, which a compiled graph needs.

    Any two tokens lie in opposite halves of just one aligned block, and one document at most spans its middle.
    """
    batch, length, channels = x.shape
    y, half = conv(x.reshape(-1, 1, channels)).reshape(x.shape), 1
    while half < length:
        extra = -length % (2 * half)
        blocks = functional.pad(x, (0, 0, 0, extra)).reshape(-1, 2 * half, channels)
        numbers = functional.pad(documents, (0, extra)).reshape(-1, 2 * half, 1)
        spans = numbers == numbers[:, half : half + 1]
        is_early = torch.arange(2 * half, device=x.device)[:, None] < half
        for source in (is_early, ~is_early) if bidirectional else (is_early,):
            across = conv(torch.where(spans & source, blocks, 0))
            y = y + torch.where(spans & ~source, across, 0).reshape(batch, -1, channels)[:, :length]
        half *= 2
    return y


def _number_documents(position_ids: Tensor, real: Tensor | None) -> Tensor:
    """Numbers each row's documents from 1. A new one starts where the real tokens' positions are not consecutive."""
    if real is None:
        return functional.pad(position_ids.diff() != 1, (1, 0)).long().cumsum(1) + 1
    position_ids = position_ids.to(real.device).expand_as(real)
    columns = torch.arange(real.shape[1], device=real.device)
    previous = functional.pad(torch.where(real, columns, -1).cummax(1).values[:, :-1], (1, 0), value=-1)
    advance = position_ids - position_ids.gather(1, previous.clamp(min=0))
    runs_on = (advance == 1) | (advance == columns - previous)  # positions may count the padding or skip it
    return (real & (previous >= 0) & ~runs_on).long().cumsum(1) + 1


def read_batch(
    config: Any, embeds: Tensor, mask: Any, positions: Any, cache: Any, use_cache: Any, image_width: Any, options: Any
) -> tuple[BatchLayout, Cache | None]:
    """Checks the arguments of the body's `forward`. Returns the batch's layout, and the cache if the pass uses one."""
    if (old := options.pop("past_key_values", None)) is not None:
        if cache is not None:
            raise ValueError("`past_key_values` and `cache` are the same argument; pass only one")
        if CACHE_NAME == "cache" and not is_recorded():
            warnings.warn("`past_key_values` is now called `cache`", FutureWarning, stacklevel=1)
        cache = old
    sees_later_tokens = config.bidirectional or config.butterfly_block_size is not None
    if cache is not None and sees_later_tokens:
        raise ValueError("a bidirectional or learned Butterfly model takes no `cache`: new tokens change earlier ones")
    if cache is not None and torch.jit.is_tracing():
        raise ValueError("`torch.jit.trace` cannot follow a `cache`; trace the model on whole sequences")
    can_return = torch.compiler.is_compiling() or not is_recorded()  # neither a trace nor `torch.func` can
    use_cache = cache is not None or bool(use_cache and can_return and not sees_later_tokens)
    _check_shapes(config, embeds, mask, positions, cache, options)

    real = None if mask is None else _unless_all(on_host(mask.to(embeds.device))[:, -embeds.shape[1] :].bool())
    documents = _packed_documents(embeds, positions, real, cache, use_cache)
    if documents is not None and config.butterfly_block_size and is_recorded():
        raise ValueError("a learned Butterfly model cannot be compiled or traced with `position_ids` or `pair_head`")
    if documents is not None and config.bigram_buckets:
        raise ValueError("`bigram_buckets` would pair tokens across documents; leave out `position_ids`")
    cache = prepare_cache(cache, config) if use_cache and documents is None else None
    layout = BatchLayout(real, documents, image_width).to(embeds.device)
    if config.attention_layers:
        layout.attention_mask = _attention_mask(config, embeds, mask, cache, layout.documents)
        layout.attention_options = options
    return layout, cache


def prepare_cache(cache: Cache | None, config: Any) -> Cache:
    """Returns `cache`, or a new one."""
    if cache is not None and (not isinstance(cache, DynamicCache) or cache.offloading):
        raise ValueError(ONLY_DYNAMIC)
    return DynamicCache() if cache is None else cache


def check_source(config: Any, input_ids: Tensor | None, input_values: Tensor | None, embeds: Tensor | None) -> None:
    """Checks that exactly one input was passed, of the kind that the model reads."""
    wanted, unwanted = (input_ids, input_values) if config.input_size is None else (input_values, input_ids)
    if unwanted is not None or (wanted is None) == (embeds is None):
        name = "input_ids" if config.input_size is None else "input_values"
        raise ValueError(f"with `input_size`={config.input_size}, pass exactly one of `{name}` and `inputs_embeds`")
    if input_values is not None and input_values.shape[2:] != (config.input_size,):
        shape = tuple(input_values.shape)
        raise ValueError(f"`input_values` must have shape (batch, length, {config.input_size}), got {shape}")


def _check_shapes(config: Any, embeds: Tensor, mask: Any, positions: Any, cache: Any, options: dict[str, Any]) -> None:
    """Checks the shapes of the inputs, and refuses options that convolutions would otherwise ignore."""
    if embeds.ndim != 3 or embeds.shape[1] == 0:
        raise ValueError(f"the input must be a (batch, length >= 1) of tokens, got {tuple(embeds.shape[:-1])}")
    batch, length, _ = embeds.shape
    if options.get("is_causal") == config.bidirectional:
        raise ValueError("`is_causal` cannot change the direction of convolutions; use `config.bidirectional`")
    if mask is not None and mask.shape != (expected := (batch, length + _cached(cache))):
        shape = tuple(mask.shape)
        raise ValueError(f"`attention_mask` must have shape (batch, cached + new tokens) = {expected}, got {shape}")
    if positions is not None and positions.shape != (batch, length) and positions.shape != (1, length):
        raise ValueError(f"`position_ids` must have shape {(batch, length)}, got {tuple(positions.shape)}")
    for name in ("seq_idx", "cu_seq_lens_q"):
        if positions is None and options.get(name) is not None:
            raise ValueError(f"`{name}` does not keep packed documents apart here; pass `position_ids` too")


def _cached(cache: Cache | None) -> int:
    return 0 if cache is None else cache.get_seq_length()


def _unless_all(real: Tensor) -> Tensor | None:
    return None if not is_recorded() and real.all() else real


def _packed_documents(embeds: Tensor, positions: Any, real: Any, cache: Any, use_cache: bool) -> Tensor | None:
    """Returns the number of each token's document, or None if no row is packed."""
    if positions is None or (not torch.jit.is_tracing() and embeds.shape[1] == 1):
        return None
    documents = _number_documents(on_host(positions), real).expand(embeds.shape[0], -1)
    unpacked = (documents[:, -1] == 1).all()
    problem = "`position_ids` mark packed documents, which a cache cannot hold; pass no `cache`, and `use_cache=False`"
    if is_recorded():  # a graph cannot branch on `unpacked`, so it assumes packing unless it has a cache
        return torch._assert_async(unpacked, problem) if use_cache else documents.to(embeds.device)
    if not unpacked and cache is not None:
        raise ValueError(problem)
    return None if unpacked else documents


def _attention_mask(config: Any, embeds: Tensor, mask: Any, cache: Any, documents: Tensor | None) -> Tensor | None:
    past, length = _cached(cache), embeds.shape[1]
    is_padded = mask is not None and _unless_all(on_host(mask)) is not None
    if not is_padded and documents is None and (not past or length == 1):
        return None
    places = torch.arange(past + length, device=embeds.device)
    seen = (places[None] >= 0 if config.bidirectional else places <= places[past:, None])[None]
    seen = seen & mask.to(embeds.device, torch.bool)[:, None] if is_padded else seen
    return (seen if documents is None else seen & (documents[:, :, None] == documents[:, None]))[:, None]


def is_recorded() -> bool:
    """Returns whether this pass must serve other inputs too: it is compiled, exported, traced or under `torch.func`."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()


def is_recomputing() -> bool:
    """Returns whether this pass runs inside a backward pass, as activation checkpointing repeats a forward pass."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1


def send(x: Tensor, device: torch.device) -> Tensor:
    """Returns `x` on `device`, by a copy that does not block. Neither tensor may be changed in place afterwards."""
    if not x.is_cpu or device.type == "cpu" or is_recorded():
        return x.to(device)
    sent: Any = (x.pin_memory() if device.type == "cuda" else x).to(device, non_blocking=True)
    sent.original_on_host = x
    return sent


def on_host(x: Tensor) -> Tensor:
    """Returns the original of a tensor that was sent, or else `x`. To look at a value on a GPU is to wait for it."""
    return x if is_recorded() else getattr(x, "original_on_host", x)


def autocast_dtype(x: Tensor) -> torch.dtype:
    """Returns the dtype in which a matrix product would take `x`."""
    is_cast = not x.is_meta and torch.is_autocast_enabled(x.device.type) and x.dtype != torch.float64
    return torch.get_autocast_dtype(x.device.type) if is_cast else x.dtype


WHOLE_ROWS = BatchLayout()
