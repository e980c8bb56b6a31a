"""Changes training signals at random, so that a model cannot learn them by heart."""

import torch
from torch import Tensor

_CHANGED_SHARE = 0.6  # the other rows keep their exact times, on which a class may depend
_USUAL_QUANTILE = 0.9


def crop_and_stretch(values: Tensor, mask: Tensor, crop: float, stretch: float) -> tuple[Tensor, Tensor]:
    """Gives most rows a random part of themselves, played at a random speed. Returns the new values and mask.

    Args:
        values: `(batch, samples)` or `(batch, samples, channels)`, padded on the right.
        crop: A row loses up to this share of its samples. With any, the longest tenth of the rows are also cut to the
            length of the next, since the others would be padded to theirs.
        stretch: The log of a row's speed is up to this far from 0.
    """
    lengths = mask.sum(1, keepdim=True).double()  # float32 cannot count the samples of a long recording
    is_changed, lost, place, speed = torch.rand(4, len(values), 1, dtype=torch.float64)
    is_changed = is_changed < _CHANGED_SHARE
    kept = (lengths * (1 - crop * lost * is_changed)).ceil()
    if crop:
        kept = kept.minimum(lengths.quantile(_USUAL_QUANTILE, interpolation="higher"))
    start, step = (place * (lengths - kept + 1)).floor(), (stretch * (2 * speed - 1) * is_changed).exp()
    counts = ((kept - 1) / step).floor() + 1
    columns = torch.arange(int(counts.max()))
    times = (start + columns * step).minimum(lengths - 1)
    signals = values.reshape(*mask.shape, -1)
    before, after = (
        signals.gather(1, index.long()[..., None].expand(-1, -1, signals.shape[2]))
        for index in (times.floor(), times.ceil())
    )
    real = columns < counts
    changed = before.lerp(after, times.frac().float().to(values)[..., None]) * real[..., None]
    return changed.reshape(*real.shape, *values.shape[2:]), real.to(mask.dtype)


def flip_signs(values: Tensor) -> Tensor:
    """Multiplies about half of the rows by -1."""
    signs = 2 * torch.randint(2, (len(values), *[1] * (values.ndim - 1))) - 1
    return values * signs.to(values)
