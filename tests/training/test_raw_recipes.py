import json
from types import SimpleNamespace

import numpy
import pytest
import torch
from transformers import AutoModelForAudioClassification

from hf_longconv import LongConvForAudioClassification, LongConvSignalConfig, byte_tokenizer
from hf_longconv.cli import main
from hf_longconv.data.base_tokens import HideBases, base_tokenizer
from hf_longconv.modalities.raw_recipes import dna_recipe, signal_recipe
from hf_longconv.modalities.signal_changes import crop_and_stretch, flip_signs
from hf_longconv.tasks.class_loss import weighted_loss
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.classification.recognition import implied_flags
from support.models import assert_close, randomized


def whitening_model(**fields):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 4, "frame_size": 4, "whitens_frames": True}
    return LongConvForAudioClassification(LongConvSignalConfig(**sizes | fields))


def test_a_changed_row_is_a_part_of_the_row_at_an_even_speed():
    lengths = torch.randint(1, 200, (300, 1))
    mask = (torch.arange(200) < lengths).long()
    ramps = torch.arange(200.0)[:, None] * torch.tensor([1, -2]) * mask[..., None]
    values, new_mask = crop_and_stretch(ramps, mask, 0.3, 0.2)
    assert not values[new_mask == 0].any()
    assert_close(values[..., 1], -2 * values[..., 0])
    unchanged = 0
    for row, count, length in zip(values[..., 0], new_mask.sum(1), lengths[:, 0], strict=True):
        times = row[:count]
        assert 0 <= times[0] <= times[-1] <= length - 1
        assert times[-1] - times[0] >= 0.7 * length - 2.3
        assert (times.diff().log().abs() < 0.201).all()
        assert (times.diff(n=2).abs() < 1e-4).all()
        unchanged += torch.equal(times, torch.arange(length).float())
    assert 80 < unchanged < 160


def test_about_half_of_the_signs_flip_a_row_at_a_time():
    flipped = flip_signs(torch.ones(200, 5))
    assert (flipped == flipped[:, :1]).all()
    assert sorted(flipped.unique().tolist()) == [-1, 1]
    assert abs(flipped.mean()) < 0.25


def test_hidden_bases_become_n_and_the_marks_and_the_padding_stay():
    tokenizer = base_tokenizer()
    ids = tokenizer(["ACGT" * 500, "AC"], padding=True, return_tensors="pt").input_ids
    first, second = tokenizer.batch_decode(HideBases(tokenizer, 0.25)(ids))
    assert (first[:5], first[-5:], second[7:]) == ("[CLS]", "[SEP]", "[SEP]" + "[PAD]" * 1998)
    assert 400 < first.count("N") < 600
    assert all(new in (old, "N") for old, new in zip("ACGT" * 500, first[5:-5], strict=True))
    with pytest.raises(ValueError, match="--base_dropout needs a model of DNA"):
        HideBases(byte_tokenizer(), 0.1)


def test_whitened_frames_are_uncorrelated_and_a_silent_channel_stays_silent():
    model = whitening_model(num_channels=2)
    signals = torch.stack([torch.randn(20, 82).cumsum(1), torch.zeros(20, 82)], 2)
    model.fit_whitening(signals)
    frames = model.frames(signals[:, :80])[0].reshape(-1, 4, 2)
    torch.testing.assert_close(frames[..., 0].T @ frames[..., 0] / len(frames), torch.eye(4), atol=0.02, rtol=0)
    assert not frames[..., 1].any()
    with pytest.raises(ValueError, match="whitens_frames"):
        whitening_model(whitens_frames=False).fit_whitening(signals)


def test_whitening_is_saved_and_padding_changes_nothing(tmp_path):
    model, signal = randomized(whitening_model()), torch.randn(1, 30).cumsum(1)
    model.fit_whitening(signal)
    model.save_pretrained(tmp_path)
    padded = torch.cat([signal, torch.full((1, 7), torch.nan)], 1)
    loaded = AutoModelForAudioClassification.from_pretrained(tmp_path)
    assert_close(loaded(padded, ~padded.isnan()).logits, model(signal).logits)
    half = AutoModelForAudioClassification.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert torch.equal(half.whitening, model.whitening)


def test_smoothing_is_torchs():
    logits, labels = torch.randn(6, 3), torch.randint(3, (6,))
    expected = torch.nn.functional.cross_entropy(logits, labels, label_smoothing=0.2)
    assert_close(weighted_loss(logits, labels, None, 0.2), expected)


@pytest.mark.parametrize(("length", "channels", "frame"), [(20, 1, 1), (400, 1, 8), (400, 32, 2), (10**6, 1, 512)])
def test_frames_grow_with_the_length_and_kernels_span_the_signal(length, channels, frame):
    recipe = signal_recipe(100, [length], channels, False, {})
    assert recipe["frame_size"] == frame
    assert length <= recipe["kernel_length"] * frame < length + frame


def test_a_recipe_leaves_the_form_alone_for_a_user_who_starts_the_taps():
    assert "kernel_form" in dna_recipe(100, [60], {})
    assert "kernel_form" not in dna_recipe(100, [60], {"kernel_init": "local"})


@pytest.mark.costly
def test_the_default_recipe_learns_a_distance_that_four_taps_cannot_see(tmp_path):
    generator, labels = numpy.random.default_rng(0), numpy.arange(500) % 2
    signals = 0.3 * generator.normal(size=(500, 1200))
    for signal, label, start in zip(signals, labels, generator.integers(150, 600, 500), strict=True):
        for place in (start, start + 300 + 100 * label):
            signal[place : place + 16] += 2 * numpy.hanning(16)
    numpy.savez(
        tmp_path / "set.npz", x_train=signals[:300], y_train=labels[:300], x_test=signals[300:], y_test=labels[300:]
    )

    def accuracy(name, *flags):
        data = [f"--train_file={tmp_path / 'set.npz'}", f"--output_dir={tmp_path / name}", "--max_steps=300"]
        main(["train", "classification", *data, *flags])
        return json.loads((tmp_path / name / "results.json").read_text())["test_accuracy"]

    assert accuracy("long") > 0.9
    assert accuracy("short", "--kernel_length=4") < 0.7


@pytest.mark.parametrize("block", ["s4", "gated", "h3", "hyena"])
def test_every_block_gets_frames_and_fields_that_suit_it(block):
    recipe = signal_recipe(100, [400], 1, False, {"block_type": block})
    fields = {name: recipe[name] for name in ("frame_size", "norm_type", "kernel_form") if name in recipe}
    assert LongConvSignalConfig(block_type=block, **fields).frame_size == 8


@pytest.mark.parametrize(
    ("header", "row", "flags", "task"),
    [
        ("review,stars,votes,year,price", "it was a very fine film,1,2,3,4", {}, "text"),
        ("name,a,b,c,d", "left foot,1,2,3,4", {}, "signal"),
        ("sequence", '"[0.5, 1.5, 2]"', {}, "signal"),
        ("sequence,other", f"{'ACGT' * 9},{'TTGA' * 9}", {"text_pair_column_name": "other"}, "dna"),
    ],
)
def test_tables_that_could_be_mistaken_are_recognised(tmp_path, header, row, flags, task):
    (file := tmp_path / "rows.csv").write_text(f"{header},label\n{row},x\n{row},y\n")
    options = vars(Classification(train_file=str(file), **flags)) | {"output_dir": tmp_path, "max_steps": None}
    assert implied_flags(SimpleNamespace(**options), flags) == {"task": task}
