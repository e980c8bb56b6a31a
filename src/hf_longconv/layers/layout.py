"""Keeps padding out of convolutions, so that a padded row gives what it gives alone."""

import torch
from torch import Tensor


class Padding:
    """Made once for a batch from `real`, a `(batch, length)` mask that is true for real tokens."""

    def __init__(self, real: Tensor) -> None:
        self._is_padding = ~real[..., None]
        # Zeros at either end are harmless, but zeros in the middle would lengthen the lags across them.
        # A compiled graph cannot look at the mask, and so always closes the gaps.
        self._slots = (
            _slots_after_padding(real)[..., None] if torch.compiler.is_compiling() or _has_gaps(real) else None
        )

    def hide(self, signal: Tensor) -> Tensor:
        """The signal with zeros for padding, and its real tokens next to each other."""
        signal = signal.masked_fill(self._is_padding, 0)
        if self._slots is None:
            return signal
        return torch.zeros_like(signal).scatter(1, self._slots.expand_as(signal), signal)

    def restore(self, signal: Tensor) -> Tensor:
        """Moves each token back to where `hide` found it."""
        return signal if self._slots is None else signal.gather(1, self._slots.expand_as(signal))


def _has_gaps(real: Tensor) -> bool:
    runs = real[:, :1].sum(1) + (real[:, 1:] & ~real[:, :-1]).sum(1)
    return bool((runs > 1).any())


def _slots_after_padding(real: Tensor) -> Tensor:
    """Each token's place once all padding has moved to the left."""
    padding_so_far = (~real).long().cumsum(1)
    return torch.where(real, padding_so_far[:, -1:] + real.long().cumsum(1), padding_so_far) - 1
