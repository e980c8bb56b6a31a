"""Checks the arguments of a forward pass, and reads their padding and packing."""

from typing import Any

import torch
from torch import Tensor
from transformers import Cache

from hf_longconv.layers.documents import number_documents
from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.transfers import on_host
from hf_longconv.models.longconv.configuration import LongConvConfig


def check_source(
    config: LongConvConfig, input_ids: Tensor | None, input_values: Tensor | None, inputs_embeds: Tensor | None
) -> None:
    """Checks that exactly one input was passed, of the kind that the model reads."""
    wanted, unwanted = (input_ids, input_values) if config.input_size is None else (input_values, input_ids)
    if unwanted is not None or (wanted is None) == (inputs_embeds is None):
        name = "input_ids" if config.input_size is None else "input_values"
        raise ValueError(f"with `input_size`={config.input_size}, pass exactly one of `{name}` and `inputs_embeds`")
    if config.input_size is not None and input_values is not None and input_values.shape[2:] != (config.input_size,):
        shape = tuple(input_values.shape)
        raise ValueError(f"`input_values` must have shape (batch, length, {config.input_size}), got {shape}")


def check_inputs(
    config: LongConvConfig,
    inputs_embeds: Tensor,
    attention_mask: Tensor | None,
    position_ids: Tensor | None,
    cache: Cache | None,
    options: dict[str, Any],
) -> None:
    """Checks the shapes of the inputs, and refuses options that convolutions would otherwise ignore."""
    if inputs_embeds.ndim != 3 or inputs_embeds.shape[1] == 0:
        raise ValueError(f"the input must be a (batch, length >= 1) of tokens, got {tuple(inputs_embeds.shape[:-1])}")
    batch, length, _ = inputs_embeds.shape
    if options.get("is_causal") == config.bidirectional:
        raise ValueError("`is_causal` cannot change the direction of convolutions; use `config.bidirectional`")
    if cache is not None and config.sees_later_tokens:
        reason = "new tokens change the earlier ones"
        raise ValueError(f"a bidirectional or learned Butterfly model takes no `cache`: {reason}")
    if attention_mask is not None:
        expected = (batch, length + (0 if cache is None else cache.get_seq_length()))
        if attention_mask.shape != expected:
            shape = tuple(attention_mask.shape)
            raise ValueError(f"`attention_mask` must have shape (batch, cached + new tokens) = {expected}, got {shape}")
    if position_ids is None:
        for name in ("seq_idx", "cu_seq_lens_q"):
            if options.get(name) is not None:
                raise ValueError(f"`{name}` does not keep packed documents apart here; pass `position_ids` too")
    elif position_ids.shape != (batch, length) and position_ids.shape != (1, length):
        raise ValueError(f"`position_ids` must have shape {(batch, length)}, got {tuple(position_ids.shape)}")


def makes_cache(config: LongConvConfig, cache: Cache | None, use_cache: bool | None) -> bool:
    """Returns whether this pass uses a cache.

    A trace would fix the sizes that a cache holds, and neither a trace nor `torch.func` can return one.
    """
    if cache is not None and torch.jit.is_tracing():
        raise ValueError("`torch.jit.trace` cannot follow a `cache`; trace the model on whole sequences")
    can_return = torch.compiler.is_compiling() or not is_recorded()
    return cache is not None or (bool(use_cache) and can_return and not config.sees_later_tokens)


def real_tokens(attention_mask: Tensor | None, inputs_embeds: Tensor) -> Tensor | None:
    """Returns the boolean mask of the new tokens, or None if none of them is padding."""
    if attention_mask is None:
        return None
    real = on_host(attention_mask.to(inputs_embeds.device))[:, -inputs_embeds.shape[1] :].bool()
    return None if not is_recorded() and real.all() else real


def packed_documents(
    inputs_embeds: Tensor, position_ids: Tensor | None, real: Tensor | None, cache: Cache | None, use_cache: bool
) -> Tensor | None:
    """Returns the number of each token's document, or None if no row is packed."""
    if position_ids is None or (not torch.jit.is_tracing() and inputs_embeds.shape[1] == 1):
        return None
    documents = number_documents(on_host(position_ids), real).expand(inputs_embeds.shape[0], -1)
    unpacked = (documents[:, -1] == 1).all()
    problem = "`position_ids` mark packed documents, which a cache cannot hold; pass no `cache`, and `use_cache=False`"
    if is_recorded() and not use_cache:  # a graph cannot branch on `unpacked`, so it assumes packing
        return documents
    # Not in a checkpoint's code.
    if is_recorded():
        torch._assert_async(unpacked, problem)
        return None
    if not unpacked and cache is not None:
        raise ValueError(problem)
    return None if unpacked else documents
