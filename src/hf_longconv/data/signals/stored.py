"""Keeps a signal as bytes, which a batch unpacks with no copy."""

import struct

import numpy

_HEADER = struct.Struct("<II")  # the number of channels, and the rate or 0
UNREADABLE = b""


def pack_signal(samples: numpy.ndarray, place: str, rate: int | None = None) -> bytes:
    """Stores `(samples, channels)` as float32. NaN is a missing value, but at the end it is padding, and is dropped."""
    with numpy.errstate(over="ignore"):
        samples = samples.astype("<f4", copy=False)
    if numpy.isinf(samples).any():
        raise ValueError(f"{place} has a value that is infinite or too large; write a missing value as NaN")
    if not len(known := numpy.flatnonzero(~numpy.isnan(samples).all(1))):
        raise ValueError(f"{place} has no samples")
    return _HEADER.pack(samples.shape[1], rate or 0) + samples[: known[-1] + 1].tobytes()


def unpack_signal(content: bytes) -> tuple[numpy.ndarray, int | None]:
    """Returns a stored signal's read-only `(samples, channels)`, and its rate if it is sound."""
    channels, rate = _HEADER.unpack_from(content)
    return numpy.frombuffer(content, "<f4", offset=_HEADER.size).reshape(-1, channels), rate or None
