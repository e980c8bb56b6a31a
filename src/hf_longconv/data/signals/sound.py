"""Decodes sound files, and brings sound to a model's rate and channels."""

import io

import numpy

from hf_longconv.data.signals.stored import UNREADABLE, pack_signal

SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff")


def decode_sound(content: bytes, place: str) -> bytes:
    """The stored signal of a sound file's bytes, or `UNREADABLE` if it is damaged or empty."""
    import soundfile

    try:
        samples, rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
    except soundfile.SoundFileError:
        return UNREADABLE
    return pack_signal(samples, place, rate) if len(samples) else UNREADABLE


def converted(samples: numpy.ndarray, rate: int, new_rate: int, to_mono: bool) -> numpy.ndarray:
    """Resamples `(samples, channels)`, after averaging the channels if `to_mono`."""
    if to_mono and samples.shape[1] > 1:
        samples = samples.mean(1, keepdims=True)
    if rate == new_rate:
        return samples
    import soxr

    resampled = soxr.resample(samples, rate, new_rate)
    return resampled if len(resampled) else samples[:1]
