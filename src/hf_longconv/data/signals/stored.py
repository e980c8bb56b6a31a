"""Keeps a signal as bytes, which a batch unpacks with no copy."""

import struct

import numpy

_HEADER = struct.Struct("<II")  # the number of channels, and the rate or 0
_IS_FLOAT64 = 2**31  # a bit of the first
_MOST_ROUNDING = 1e-4  # as a share of a channel's range
UNREADABLE = b""


def pack_signal(samples: numpy.ndarray, place: str, rate: int | None = None) -> bytes:
    """Stores `(samples, channels)`. NaN is a missing value, but at the end it is padding, and is dropped.

    They become float32, unless that would blur them, as it does small changes on a large level.
    """
    with numpy.errstate(over="ignore"):
        rounded = samples.astype("<f4", copy=False)
    if numpy.isinf(rounded).any():
        raise ValueError(f"{place} has a value that is infinite or too large; write a missing value as NaN")
    if not len(known := numpy.flatnonzero(~numpy.isnan(rounded).all(1))):
        raise ValueError(f"{place} has no samples")
    is_wide = not numpy.can_cast(samples.dtype, "<f4") and _is_blurred(samples.astype(float), rounded)
    kept = (samples.astype("<f8") if is_wide else rounded)[: known[-1] + 1]
    return _HEADER.pack(samples.shape[1] + _IS_FLOAT64 * is_wide, rate or 0) + kept.tobytes()


def unpack_signal(content: bytes) -> tuple[numpy.ndarray, int | None]:
    """Returns a stored signal's read-only `(samples, channels)`, and its rate if it is sound."""
    channels, rate = _HEADER.unpack_from(content)
    samples = numpy.frombuffer(content, "<f8" if channels & _IS_FLOAT64 else "<f4", offset=_HEADER.size)
    return samples.reshape(-1, channels % _IS_FLOAT64), rate or None


def in_float32(content: bytes) -> bytes:
    """A stored signal as editions before 3 kept it."""
    if content == UNREADABLE:
        return content
    samples, rate = unpack_signal(content)
    return pack_signal(samples.astype("<f4"), "", rate)


def _is_blurred(samples: numpy.ndarray, rounded: numpy.ndarray) -> bool:
    error, span = numpy.fmax.reduce(abs(samples - rounded)), numpy.fmax.reduce(samples) - numpy.fmin.reduce(samples)
    return bool((error > _MOST_ROUNDING * span).any())
