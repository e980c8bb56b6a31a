import numpy
import pytest
import torch
from numpy import inf, nan
from scipy.stats import zscore

from hf_longconv import LongConvFeatureExtractor

STEREO = [[1, 2], [3, 4], [5, 6]]


def test_it_scales_each_channel_and_pads():
    batch = LongConvFeatureExtractor(num_channels=2, mean=[1, 2], std=[2, 4])([STEREO, [[3, 6]]], return_tensors="pt")
    assert batch.input_values.dtype == torch.float32
    assert batch.input_values.tolist() == [[[0, 0], [1, 0.5], [2, 1]], [[1, 1], [0, 0], [0, 0]]]
    assert batch.attention_mask.tolist() == [[1, 1, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    "kind", [list, numpy.int16, torch.tensor, lambda x: torch.tensor(x, dtype=torch.bfloat16, requires_grad=True)]
)
def test_one_signal_and_a_list_are_told_apart(kind):
    mono, stereo = LongConvFeatureExtractor(), LongConvFeatureExtractor(num_channels=2)
    assert mono(kind([1, 2])).input_values.tolist() == [[1, 2]]
    assert mono([kind([1, 2]), kind([[3]])]).input_values.tolist() == [[1, 2], [3, 0]]
    assert stereo(kind(STEREO)).input_values.tolist() == [STEREO]
    assert stereo([kind(STEREO)] * 2).input_values.tolist() == [STEREO] * 2
    assert stereo(kind([STEREO] * 2)).input_values.tolist() == [STEREO] * 2


def test_missing_values_are_interpolated_and_the_input_is_left_alone():
    signal = numpy.array([[nan, 1, nan, nan, 7, nan], [nan] * 6]).T
    values = LongConvFeatureExtractor(num_channels=2, mean=[0, 5])(signal).input_values
    assert values[0].T.tolist() == [[1, 1, 3, 5, 7], [0] * 5]  # the last step is padding
    assert numpy.isnan(signal).sum() == 10
    assert LongConvFeatureExtractor()([1, None, 3]).input_values.tolist() == [[1, 2, 3]]


def test_scale_each_removes_loudness_and_offset_and_keeps_silence():
    signal, extractor = numpy.random.default_rng(0).normal(size=(30, 2)), LongConvFeatureExtractor(None, 2)
    extractor.scale_each = True
    *values, constant = extractor([signal, signal * 1e-9, signal * [3, 50] + 1e8, signal * 0 + 0.1]).input_values
    numpy.testing.assert_allclose(values, [zscore(signal)] * 3, atol=1e-6)
    assert not constant.any()


def test_signals_are_cut_before_they_are_scaled():
    extractor, signal = LongConvFeatureExtractor(scale_each=True, max_length=2), [1, 3, 1, 3, 99]
    assert extractor(signal).input_values.tolist() == [[-1, 1]]
    assert extractor(signal, max_length=4, truncation=True).input_values.tolist() == [[-1, 1, -1, 1]]
    assert extractor(signal, truncation=False).input_values.shape == (1, 5)
    assert extractor([1], padding="max_length").attention_mask.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        ([[1, 2], [1, -inf]], {}, "signal 1 holds an infinity"),
        (numpy.zeros((2, 50)), {}, r"must have shape \(samples, 1\), got \(2, 50\)"),
        ([], {}, "no samples"),
        ([[1], []], {}, "signal 1 has no samples"),
        ("sound.wav", {}, "must be an array of real numbers"),
        ([{"array": [1]}], {}, "must be an array of real numbers"),
        (torch.ones(3, dtype=torch.complex64), {}, "must be an array of real numbers"),
        ([1], {"sampling_rate": 16000}, "at 8000 Hz; resample it from 16000 Hz"),
        ([1], {"truncation": True}, "needs a `max_length`"),
        ([1], {"max_length": 0}, "`max_length` must be at least 1"),
    ],
)
def test_bad_signals_are_refused(signals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LongConvFeatureExtractor(8000)(signals, **options)


@pytest.mark.parametrize(
    "option", [{"mean": [0, 0]}, {"mean": [nan]}, {"std": [0]}, {"std": 1}, {"num_channels": 0}, {"feature_size": 2}]
)
def test_bad_settings_are_refused(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must"):
        LongConvFeatureExtractor(**option)
