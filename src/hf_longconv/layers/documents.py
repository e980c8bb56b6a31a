"""Finds the documents in packed rows, and convolves each one separately."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly.transforms import is_transformed
from hf_longconv.layers.transfers import send


def number_documents(position_ids: Tensor, real: Tensor | None) -> Tensor:
    """Numbers each row's documents from 1. A new one starts where the real tokens' positions are not consecutive."""
    if real is None:
        return functional.pad(position_ids.diff() != 1, (1, 0)).long().cumsum(1) + 1
    position_ids = position_ids.to(real.device).expand_as(real)
    columns = torch.arange(real.shape[1], device=real.device)
    previous = functional.pad(torch.where(real, columns, -1).cummax(1).values[:, :-1], (1, 0), value=-1)
    advance = position_ids - position_ids.gather(1, previous.clamp(min=0))
    runs_on = (advance == 1) | (advance == columns - previous)  # positions may count the padding or skip it
    return (real & (previous >= 0) & ~runs_on).long().cumsum(1) + 1


class Documents:
    """The documents of a packed batch, which are the runs of equal values in `numbers`, `(batch, length)`."""

    def __init__(self, numbers: Tensor) -> None:
        self._numbers = numbers
        # Not in a checkpoint's code.
        self._batches = None if torch.compiler.is_compiling() or is_transformed() else _batches_of_like_length(numbers)

    def send_to(self, device: torch.device) -> None:
        """Moves documents that were found on the host to the device of the signals."""
        self._numbers = send(self._numbers, device)
        self._batches = self._batches and [send(batch, device) for batch in self._batches]

    def convolve(self, conv: Callable[[Tensor], Tensor], x: Tensor, bidirectional: bool) -> Tensor:
        """Applies `conv` to `x` as if each document were alone in its row."""
        # Not in a checkpoint's code.
        if self._batches is not None:
            return self._convolve_in_batches(conv, x, self._batches)
        # Any two tokens lie in opposite halves of just one aligned block, and one document at most spans its middle.
        # So log(length) convolutions are enough. No shape depends on the data, which a compiled graph needs.
        batch, length, channels = x.shape
        y, half = conv(x.reshape(-1, 1, channels)).reshape(x.shape), 1
        while half < length:
            extra = -length % (2 * half)
            blocks = functional.pad(x, (0, 0, 0, extra)).reshape(-1, 2 * half, channels)
            numbers = functional.pad(self._numbers, (0, extra)).reshape(-1, 2 * half, 1)
            spans = numbers == numbers[:, half : half + 1]
            is_early = torch.arange(2 * half, device=x.device)[:, None] < half
            for source in (is_early, ~is_early) if bidirectional else (is_early,):
                across = conv(torch.where(spans & source, blocks, 0))
                y = y + torch.where(spans & ~source, across, 0).reshape(batch, -1, channels)[:, :length]
            half *= 2
        return y

    def _convolve_in_batches(self, conv: Callable[[Tensor], Tensor], x: Tensor, batches: list[Tensor]) -> Tensor:
        tokens = functional.pad(x.flatten(0, 1), (0, 0, 0, 1))  # the extra token is the padding of every batch
        results = torch.cat([conv(tokens[batch]).flatten(0, 1) for batch in batches])
        places = torch.cat([batch.flatten() for batch in batches])
        return results.new_zeros(tokens.shape).index_copy(0, places, results)[:-1].view(x.shape)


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
