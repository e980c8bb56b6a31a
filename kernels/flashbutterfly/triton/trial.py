"""Runs a call's compiled kernels on random values, and compares their results with torch's."""

import math

import torch
from torch import Tensor

from flashbutterfly.operands import Gradients, Operands, empty_gradients, empty_like
from flashbutterfly.triton import planner
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.launches import Launch

_COMPARED_POINTS = 2**22
_ENTRIES, _CHANNELS = 3, 48  # more than a tile


def compare_with_torch(like: Call, plan: planner.Plan | planner.Direct, launch: Launch, whole: bool) -> None:
    """Runs a random call shaped after `like`, and raises unless evenly spaced channels match `torch.fft`'s results.

    With `whole`, the call has the full size of `like`. Otherwise it has only a few batch entries and channels.
    """
    generator = torch.Generator(like.y.device).manual_seed(0)  # our own, which leaves the user's random state alone
    batch, channels, length = like.y.shape
    if not whole:  # Triton compiles anew for 1 and for multiples of 16
        channel_limit = _CHANNELS if _CHANNELS * length <= _COMPARED_POINTS else 2
        batch, channels = min(batch, _ENTRIES), min(channels, channel_limit + (channels - channel_limit) % 16)

    def sample(tensor: Tensor) -> Tensor:
        """Returns a random stand-in for `tensor`, cut to the trial's batch and channels."""
        return random_twin(tensor[:batch, :channels] if tensor.ndim == 3 else tensor[:channels], generator, whole)

    def blank(result: Tensor) -> Tensor:
        """Returns a stand-in for a result, filled with NaN, as its memory may still hold an earlier trial's answer."""
        return (sample(result) if result.ndim == 3 else torch.empty_like(result[:channels])).fill_(torch.nan)

    operands = Operands._make(None if tensor is None else sample(tensor) for tensor in like.operands)
    if like.grads is None:
        ours = Call(operands, blank(like.y))
    else:
        ours = Call(operands, sample(like.y), Gradients._make(None if x is None else blank(x) for x in like.grads))
    chunks = math.prod(plan.radices) if isinstance(plan, planner.Plan) else 1
    ours.run(plan, launch, busy_programs=16 * channels * chunks)  # two programs share a channel, and one loops

    step = math.ceil(batch * channels * length / _COMPARED_POINTS) | 1  # odd, to meet every lane of a tile

    def spread(tensor: Tensor) -> Tensor:
        """Returns the channels to compare: every `step`-th one, ending with the last."""
        return tensor[:, (channels - 1) % step :: step] if tensor.ndim == 3 else tensor[(channels - 1) % step :: step]

    compared = Operands._make(None if tensor is None else spread(tensor) for tensor in operands)
    if like.grads is None:
        theirs = Call(compared, empty_like(compared.u))
    else:
        theirs = Call(compared, spread(ours.y), empty_gradients(compared, [grad is not None for grad in like.grads]))
    theirs.run_in_torch()
    names = ["the output"] if like.grads is None else [f"the gradient of `{name}`" for name in Operands._fields]
    for name, actual, expected in zip(names, ours.grads or [ours.y], theirs.grads or [theirs.y], strict=True):
        if actual is not None and expected is not None:
            require_close(name, spread(actual), expected, planner.is_precise(operands.u), theirs.y.numel() ** 0.5)


def random_twin(like: Tensor, generator: torch.Generator, whole: bool) -> Tensor:
    """Returns a random tensor of `like`'s shape, with strides and an alignment for which Triton compiles the same code.

    With `whole` the strides are those of `like`. Otherwise they are made smaller where possible.
    """
    strides, span = list(like.stride()), 1
    for axis in sorted(range(like.ndim), key=like.stride):
        if not whole and strides[axis] > (least := max(2, span)):
            strides[axis] = least + (strides[axis] - least) % 16
        span += (like.shape[axis] - 1) * strides[axis]
    offset = like.data_ptr() % 16 // like.itemsize
    storage = like.new_empty(max(offset + span, whole * like.untyped_storage().nbytes() // like.itemsize))
    return storage.normal_(generator=generator).as_strided(like.shape, strides, offset)


def require_close(what: str, actual: Tensor, expected: Tensor, precise: bool, typical: float) -> None:
    """Raises `ArithmeticError` unless `actual` is close to `expected`, both in the 2-norm and in its worst element.

    The tolerance is relative to the norm of `expected`, or to the `typical` 2-norm of such a result if that is larger.
    """
    tolerance = 1e-4 if precise else 2e-2
    # A lone sum of random terms may cancel, while its rounding error keeps the size of the terms.
    for order, least in ((2, typical), (math.inf, typical / expected.numel() ** 0.5)):  # a norm hides a wrong edge
        error, size = (torch.linalg.vector_norm(x, order).item() for x in (actual.float() - expected, expected.float()))
        if not error <= tolerance * max(size, least):  # NaN fails too
            raise ArithmeticError(f"{what} differs from torch's by {error:.2g}, where its {order}-norm is {size:.2g}")
