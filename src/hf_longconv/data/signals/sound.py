"""Decodes sound files, and brings sound to a model's rate and channels."""

import functools
import io
import math
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy

from hf_longconv.data.signals.stored import UNREADABLE, pack_signal

SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".aifc", ".au", ".caf", ".oga", ".w64", ".rf64")
# The decoder reads a file that is cut short without an error, and only logs that its size is wrong.
_WRONG_SIZE = re.compile(r"^ *(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", re.MULTILINE)
_STREAMED_SIZE = 0x7F000000  # a program that writes to a pipe claims this many bytes, or more
_UNKNOWN_LENGTH = 2**63 - 1
_SPARE_BYTES, _SPARE_SECONDS = 1024, 0.1  # for a tag at a file's end, and for a rounded time


class Segment(NamedTuple):
    """A part of a recording, in seconds or else in samples. NaN stands for the recording's own start or end."""

    start: float = math.nan
    stop: float = math.nan
    in_seconds: bool = True

    def frames(self, rate: int, count: int, place: str) -> tuple[int, int]:
        """Where the part starts and stops among `count` samples at `rate`."""
        unit = rate if self.in_seconds else 1
        start, stop = (end if math.isnan(x) else round(x * unit) for x, end in ((self.start, 0), (self.stop, count)))
        has_fraction = not self.in_seconds and (self.start % 1 > 0 or self.stop % 1 > 0)
        if has_fraction or not 0 <= start < min(stop, count) or stop > count + _SPARE_SECONDS * rate:
            raise ValueError(
                f"{place}: {self.start:g} to {self.stop:g} is no part of a recording of {count / unit:g} "
                f"{'seconds' if self.in_seconds else 'samples'}. Check --segment_unit, which may be `unused`"
            )
        return start, min(stop, count)


def decode_sound(source: bytes | Path, place: str, seconds: float = math.inf, segment: Segment | None = None) -> bytes:
    """The stored signal of a sound file or its `segment`, of which only the first `seconds` are decoded.

    It is `UNREADABLE` if the file is damaged or empty, or if the decoder cannot find its end.
    """
    import soundfile

    try:
        file = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
        with file, soundfile.SoundFile(file) as sound:
            rate, frames = sound.samplerate, sound.frames
            sizes = [tuple(map(int, pair)) for pair in _WRONG_SIZE.findall(sound.extra_info)]
            if frames in (0, _UNKNOWN_LENGTH) or any(real + 64 < said < _STREAMED_SIZE for said, real in sizes):
                return UNREADABLE
            start, stop = segment.frames(rate, frames, place) if segment else (0, frames)
            count = math.ceil(min(stop - start, seconds * rate))
            if start:
                sound.seek(start)
            samples = sound.read(count, "float32", always_2d=True)
            is_whole = _is_whole(file, sound, len(samples) == count, start + count == frames)
    except soundfile.SoundFileError:
        return UNREADABLE
    return pack_signal(samples, place, rate) if is_whole and len(samples) else UNREADABLE


def _is_whole(file: IO[bytes], sound: Any, has_all_samples: bool, is_at_end: bool) -> bool:
    """Whether the decoder gave all that was asked of it. It guesses the length of an MP3 that does not state one."""
    if sound.format != "MP3":
        return has_all_samples
    unread = -file.tell() + file.seek(0, io.SEEK_END)
    file.seek(0)
    top = file.read(10)
    file.seek(functools.reduce(lambda size, byte: size << 7 | byte, top[6:], 0) if top[:3] == b"ID3" else 0)
    if re.search(b"Xing|Info", file.read(_SPARE_BYTES)):
        return has_all_samples
    return unread < _SPARE_BYTES or (has_all_samples and not is_at_end)


def converted(samples: numpy.ndarray, rate: int, new_rate: int, to_mono: bool) -> numpy.ndarray:
    """Resamples `(samples, channels)`, after averaging the channels if `to_mono`."""
    if to_mono and samples.shape[1] > 1:
        samples = samples.mean(1, keepdims=True)
    if rate == new_rate:
        return samples
    import soxr

    resampled = soxr.resample(samples, rate, new_rate)
    return resampled if len(resampled) else samples[:1]
