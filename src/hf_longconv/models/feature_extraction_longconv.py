"""Turns signals of any length into a padded batch of standardised samples."""

from collections.abc import Sequence
from typing import Any

import numpy
from torch import Tensor
from transformers import BatchFeature, SequenceFeatureExtractor

from .saving_longconv import SavesCode


class LongConvFeatureExtractor(SavesCode, SequenceFeatureExtractor):
    """Makes float32 `input_values` and their `attention_mask` from raw signals. It computes no spectrogram.

    It cuts each signal to `max_length`, fills its missing values (NaN) by linear interpolation, scales it, and pads.
    NaN at a signal's end, in every channel, is padding, and is dropped.
    `input_values` is `(batch, samples, num_channels)`, or `(batch, samples)` for one channel.

    Args:
        sampling_rate: The samples in a second of the sound that the model reads. None for signals that are no sound.
        num_channels: How many numbers each sample has.
        mean: What is subtracted from each channel. By default zeros.
        std: What each channel is then divided by. By default ones.
        scale_each: Whether each signal's channels are first standardised by their own mean and deviation, which suits
            recordings of any loudness.
        max_length: The most samples that are kept of a signal, from its start. None keeps all.
        **kwargs: The options of Transformers' `SequenceFeatureExtractor`, such as `padding_side`.
    """

    model_input_names = ["input_values", "attention_mask"]
    entry_module, code_module = "feature_extraction_hf_longconv", "feature_extraction_longconv"
    auto_classes = {"AutoFeatureExtractor": "LongConvFeatureExtractor"}

    def __init__(
        self,
        sampling_rate: int | None = None,
        num_channels: int = 1,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        scale_each: bool = False,
        max_length: int | None = None,
        **kwargs: Any,
    ) -> None:
        _require_counts(sampling_rate=sampling_rate, num_channels=num_channels, max_length=max_length)
        if kwargs.setdefault("feature_size", num_channels) != num_channels:  # the name that `pad` reads
            raise ValueError(f"`feature_size` must be `num_channels` ({num_channels}), got {kwargs['feature_size']}")
        kwargs = {"sampling_rate": sampling_rate, "padding_value": 0.0} | kwargs
        super().__init__(**kwargs)
        self.num_channels, self.scale_each, self.max_length = num_channels, scale_each, max_length
        self.mean = _for_each_channel("mean", [0] * num_channels if mean is None else mean, num_channels)
        self.std = _for_each_channel("std", [1] * num_channels if std is None else std, num_channels)
        if min(self.std) <= 0:
            raise ValueError(f"`std` must be above 0, got {self.std}")

    def __call__(
        self,
        signals: Any,
        sampling_rate: int | None = None,
        max_length: int | None = None,
        truncation: bool | None = None,
        padding: bool | str = True,
        pad_to_multiple_of: int | None = None,
        return_attention_mask: bool | None = None,
        return_tensors: str | None = None,
    ) -> BatchFeature:
        """Returns a batch of one signal, or of a list of them. The arguments not described here are those of `pad`.

        Args:
            signals: Each is `(samples,)` or `(samples, channels)`, in numpy, torch or lists. A 2-D array is always one
                signal, and a 3-D array a batch. A list of lists of numbers is a batch if `num_channels` is 1, and
                otherwise one signal.
            sampling_rate: The rate of `signals`, which is checked. Nothing is resampled.
            max_length: It replaces the saved `max_length`.
            truncation: Whether to cut signals to `max_length`. By default they are cut if there is one.
        """
        if None not in (sampling_rate, self.sampling_rate) and sampling_rate != self.sampling_rate:
            raise ValueError(f"this model reads sound at {self.sampling_rate} Hz; resample it from {sampling_rate} Hz")
        _require_counts(max_length=max_length)
        max_length = max_length or self.max_length
        if truncation and max_length is None:
            raise ValueError("`truncation` needs a `max_length`")
        kept = None if truncation is False else max_length
        values = [
            self._standardised(self._samples(signal, f"signal {index}")[:kept], f"signal {index}")
            for index, signal in enumerate(signals if self._is_batch(signals) else [signals])
        ]
        batch = self.pad(
            BatchFeature({"input_values": values}),
            padding=padding,
            max_length=max_length,
            pad_to_multiple_of=pad_to_multiple_of,
            return_attention_mask=return_attention_mask,
            return_tensors=return_tensors,
        )
        if return_tensors is None and batch.input_values.dtype == object:  # unpadded rows: `datasets` needs lists
            return BatchFeature({name: list(rows) for name, rows in batch.items()})
        return batch

    def _is_batch(self, signals: Any) -> bool:
        if isinstance(signals, numpy.ndarray | Tensor):
            return signals.ndim == 3
        if not isinstance(signals, Sequence) or len(signals) == 0:
            return False
        first = signals[0]
        if isinstance(first, list | tuple):
            return self.num_channels == 1 or not first or numpy.ndim(first[0]) > 0
        return numpy.ndim(first) > 0

    def _samples(self, signal: Any, name: str) -> numpy.ndarray:
        """Returns a signal as float64 `(samples, channels)`, without any NaN that pads its end."""
        if isinstance(signal, Tensor):  # numpy has no bfloat16
            signal = (signal.cpu().double() if signal.is_floating_point() else signal.cpu()).detach().numpy()
        try:
            values = numpy.asarray(signal)
            if values.dtype.kind not in "biufO":  # a list that has None for a missing value gives objects
                raise TypeError(f"it has the type {values.dtype}")
            values = values.astype(numpy.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from error
        if values.size == 0:
            raise ValueError(f"{name} has no samples")
        shape, channels = values.shape, self.num_channels
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (channels,):
            advice = "put channels last, and several signals in a list"
            raise ValueError(f"{name} must have shape (samples, {channels}), got {shape}: {advice}")
        return values[: len(values) - numpy.isnan(values).all(1)[::-1].argmin()]

    def _standardised(self, values: numpy.ndarray, name: str) -> numpy.ndarray:
        is_unknown = numpy.zeros(self.num_channels, bool)
        if not numpy.isfinite(values).all():
            if numpy.isinf(values).any():
                raise ValueError(f"{name} holds an infinity; write a missing value as NaN")
            is_unknown = numpy.isnan(values).all(0)
            values = numpy.stack([_interpolated(channel) for channel in values.T], 1)
        if self.scale_each:
            values = values - values[0]  # so that rounding gives a constant channel no deviation
            deviation = values.std(0)
            values = (values - values.mean(0)) / numpy.where(deviation > 0, deviation, 1)
        values = ((values - self.mean) / self.std).astype(numpy.float32)
        values[:, is_unknown] = 0
        return values[:, 0] if self.num_channels == 1 else values


def _interpolated(channel: numpy.ndarray) -> numpy.ndarray:
    """Fills each NaN from the line between its neighbours, or at an end with the nearest value."""
    known = numpy.flatnonzero(~numpy.isnan(channel))
    return numpy.interp(numpy.arange(len(channel)), known, channel[known]) if len(known) else numpy.zeros_like(channel)


def _require_counts(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and count < 1:
            raise ValueError(f"`{name}` must be at least 1, got {count}")


def _for_each_channel(name: str, numbers: Sequence[float], channels: int) -> list[float]:
    if numpy.shape(numbers) != (channels,) or not numpy.isfinite(numbers).all():
        raise ValueError(f"`{name}` must list a finite number for each of the {channels} channels, got {numbers}")
    return [float(number) for number in numbers]
