"""Keeps padding out of convolutions, and packed documents out of each other."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hf_longconv.layers.documents import Documents
from hf_longconv.layers.recording import is_recorded
from hf_longconv.layers.transfers import send


class Layout:
    """Describes a batch's padding, packed documents and image width. It is made once, for all layers.

    Args:
        real: `(batch, length)`, false for padding. None if there is no padding.
        documents: `(batch, length)`, the number of each token's document, from 1. None if rows are not packed.
        image_width: The width of the image whose pixels a row holds. None for other inputs.
    """

    def __init__(self, real: Tensor | None, documents: Tensor | None = None, image_width: int | None = None) -> None:
        self.real, self.image_width, self._numbers = real, image_width, documents
        # Zeros at the end are harmless, but zeros in the middle would lengthen the lags across them.
        # A compiled or traced pass cannot look at the mask, and so always moves the padding.
        moves = real is not None and (is_recorded() or bool((real[:, 1:] & ~real[:, :-1]).any()))
        self._slots = slots_when_first(real)[..., None] if real is not None and moves else None
        self._documents = None if documents is None else Documents(self._hide(documents[..., None])[..., 0])
        # Not in a checkpoint's code.
        self.spans = None if real is None or documents is not None or is_recorded() else _single_runs(real)

    def send_to(self, device: torch.device) -> None:
        """Moves a layout that was worked out on the host to the device of the signals."""
        tensors = self.real, self.spans, self._slots, self._numbers
        self.real, self.spans, self._slots, self._numbers = (None if x is None else send(x, device) for x in tensors)
        if self._documents is not None:
            self._documents.send_to(device)

    def convolve(self, conv: Callable[[Tensor], Tensor], x: Tensor, bidirectional: bool) -> Tensor:
        """Applies `conv` to `x` as if each document were alone in its row, with no padding."""
        x = self._hide(x)
        y = conv(x) if self._documents is None else self._documents.convolve(conv, x, bidirectional)
        return y if self._slots is None else y.gather(1, self._slots.expand_as(y))

    def masks_of_documents(self) -> list[Tensor]:
        """Returns the mask of the real tokens in every row's first document, then that for its second, and so on."""
        real: Any = True if self.real is None else self.real
        return [real] if self._numbers is None else [(self._numbers == n) & real for n in self._numbers.unique()]

    def _hide(self, x: Tensor) -> Tensor:
        """Moves each row's real tokens to its start, and fills the rest with zeros."""
        if self.real is not None:
            x = x.masked_fill(~self.real[..., None], 0)
        return x if self._slots is None else torch.zeros_like(x).scatter(1, self._slots.expand_as(x), x)


def _single_runs(real: Tensor) -> Tensor | None:
    """Returns where each row's real tokens start and stop, `(batch, 2)`, or None if padding lies between them."""
    starts = real.byte().argmax(1, keepdim=True)
    stops, columns = starts + real.sum(1, keepdim=True), torch.arange(real.shape[1], device=real.device)
    return torch.cat([starts, stops], 1) if torch.equal(real, (starts <= columns) & (columns < stops)) else None


def slots_when_first(chosen: Tensor) -> Tensor:
    """Returns each token's index once the `chosen` ones have moved, in order, to the start of their row."""
    chosen_so_far = chosen.long().cumsum(1)
    return torch.where(chosen, chosen_so_far, chosen_so_far[:, -1:] + (~chosen).long().cumsum(1)) - 1
