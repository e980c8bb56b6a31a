import datasets
import numpy
import pytest
import soundfile
import torch
import transformers
from huggingface_hub import ModelCard
from huggingface_hub.errors import StrictDataclassError
from torch.nn import functional

from hf_longconv import LongConvFeatureExtractor, LongConvForAudioClassification, LongConvSignalConfig
from hf_longconv.hub.card import model_card
from hf_longconv.models.mixers_longconv import MIXERS
from support.model_checks import ModelChecks, run_card_snippet
from support.models import assert_close, gradients, randomized, tiny_config

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 6, "num_labels": 4, "frame_size": 3}


def tiny_signal_model(**overrides):
    return randomized(LongConvForAudioClassification(LongConvSignalConfig(**SIZES | overrides)))


def saved(folder, extractor):
    model = tiny_signal_model(num_channels=extractor.num_channels)
    model.save_pretrained(folder)
    extractor.save_pretrained(folder)
    return model


class TestAudioClassification(ModelChecks):
    auto_class = "AutoModelForAudioClassification"
    lora_targets = ["out_proj"]

    @pytest.fixture
    def model(self):
        return tiny_signal_model(num_channels=2, pooling="mean_max")

    def inputs(self, batch, length):
        return {"input_values": torch.randn(batch, length, 2)}

    def labels(self, inputs):
        return torch.randint(4, (len(inputs["input_values"]),))


def test_frames_hold_neighbouring_samples_and_zeros_fill_the_last():
    values = torch.arange(1.0, 9).view(1, 4, 2).expand(2, -1, -1)
    frames, mask = tiny_signal_model(num_channels=2).frames(values, torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1]]))
    assert frames.tolist() == [[[1, 2, 3, 4, 5, 6], [7, 8, 0, 0, 0, 0]], [[3, 4, 7, 8, 0, 0], [0] * 6]]
    assert mask.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    "fields",
    [
        *({"block_type": name} for name in MIXERS),
        *({"pooling": name} for name in ("max", "mean_max", "last")),
        {"frame_size": 1},
        {"frame_size": 32},
    ],
    ids=str,
)
def test_a_padded_row_gives_what_it_gives_alone(fields):
    model, places = tiny_signal_model(**fields), torch.arange(20)
    real = torch.stack([places >= 0, places < 7, places >= 10, places % 3 == 1])
    values = torch.randn(4, 20).masked_fill(~real, torch.nan)
    alone = torch.cat([model(row[kept][None]).logits for row, kept in zip(values, real, strict=True)])
    assert_close(model(values, real.long()).logits, alone)
    assert gradients(model, input_values=values, attention_mask=real, labels=torch.arange(4)).isfinite().all()


def test_it_learns_classes_several_labels_and_numbers_in_their_own_units(tmp_path):
    values, classes, labels = torch.randn(2, 10), torch.tensor([3, 0]), torch.eye(4)[:2]
    output = tiny_signal_model()(values, labels=classes)
    assert_close(output.loss, functional.cross_entropy(output.logits, classes))
    output = tiny_signal_model()(values, labels=labels)
    assert_close(output.loss, functional.binary_cross_entropy_with_logits(output.logits, labels))
    model = tiny_signal_model(num_labels=1, target_mean=50, target_scale=10)
    model.save_pretrained(tmp_path)
    output = transformers.AutoModel.from_pretrained(tmp_path)(values, labels=torch.tensor([45.0, 55.0]))
    model.config.target_mean, model.config.target_scale = 0, 1
    assert_close(output.logits, 50 + 10 * model(values).logits)
    assert_close(output.loss, (output.logits[:, 0] - torch.tensor([45, 55])).square().mean())


def test_what_does_not_fit_is_named():
    with pytest.raises(TypeError, match="needs a LongConvSignalConfig"):
        LongConvForAudioClassification(tiny_config())
    for name, value in {"frame_size": 0, "num_channels": -1, "input_size": 2, "pair_head": True}.items():
        with pytest.raises(StrictDataclassError, match=f"`{name}` must be"):
            LongConvSignalConfig(**{name: value})
    for shape in ((1, 9), (1, 2, 9), (1, 0, 2), (9,)):
        with pytest.raises(ValueError, match=r"`input_values` must have shape \(batch, samples >= 1, 2\)"):
            tiny_signal_model(num_channels=2)(torch.zeros(shape))
    with pytest.raises(ValueError, match=r"`attention_mask` must have shape \(batch, samples\)"):
        tiny_signal_model()(torch.zeros(1, 9), torch.ones(1, 3))


@pytest.mark.parametrize(("channels", "padding"), [(1, True), (2, False)])
def test_the_usual_recipe_trains_with_the_stock_trainer(tmp_path, channels, padding):
    extractor, model = LongConvFeatureExtractor(8000, channels), tiny_signal_model(num_channels=channels)
    signals = [torch.randn(length, channels).squeeze(1) for length in (5, 30, 11, 8)]
    rows = datasets.Dataset.from_dict({"audio": [signal.tolist() for signal in signals], "label": [0, 1, 2, 3]})
    options = {"sampling_rate": 8000, "max_length": 16, "truncation": True, "padding": padding}
    rows = rows.map(lambda batch: extractor(batch["audio"], **options), batched=True, batch_size=2)
    losses = [model(signal[None, :16], labels=torch.tensor([label])).loss for label, signal in enumerate(signals)]
    arguments = transformers.TrainingArguments(tmp_path, max_steps=1, use_cpu=True)
    trainer = transformers.Trainer(model, arguments, train_dataset=rows, processing_class=extractor)
    assert trainer.train().training_loss == pytest.approx(sum(losses).item() / 4, rel=1e-4)
    loaded = transformers.AutoFeatureExtractor.from_pretrained(tmp_path / "checkpoint-1")
    assert loaded.to_dict() == extractor.to_dict()


def tone(rate):
    """A twentieth of a second, which fades in and out so that resampling it is exact."""
    time = numpy.arange(rate // 20) / rate
    return numpy.sin(2 * numpy.pi * 400 * time) * numpy.sin(20 * numpy.pi * time) ** 2 / 2


def best_scores(results):
    return [best["score"] for best, *_ in results]


def test_the_pipeline_hears_files_and_arrays_at_any_rate_alike(tmp_path, monkeypatch):
    monkeypatch.setattr("builtins.input", pytest.fail)
    model = saved(tmp_path, LongConvFeatureExtractor(8000, std=[0.1]))
    soundfile.write(tmp_path / "mono.wav", tone(8000), 8000)
    soundfile.write(tmp_path / "stereo.flac", tone(44100)[:, None] * [1.5, 0.5], 44100)
    inputs = [tone(8000), torch.tensor(tone(8000)), {"array": tone(16000), "sampling_rate": 16000}]
    inputs += [str(tmp_path / "mono.wav"), str(tmp_path / "stereo.flac"), (tmp_path / "mono.wav").read_bytes()]
    expected = model(torch.tensor(tone(8000) * 10)[None]).logits.softmax(1).max().item()
    scores = best_scores(transformers.pipeline("audio-classification", tmp_path)(inputs))
    assert scores == pytest.approx([expected] * 6, abs=1e-4)


def test_the_pipeline_batches_signals_of_several_channels(tmp_path):
    model, signals = saved(tmp_path, LongConvFeatureExtractor(num_channels=3)), [torch.randn(7, 3), torch.randn(20, 3)]
    scores = best_scores(transformers.pipeline("audio-classification", tmp_path)(signals, batch_size=2))
    assert scores == pytest.approx([model(signal[None]).logits.softmax(1).max().item() for signal in signals], abs=1e-5)


@pytest.mark.parametrize(("rate", "channels", "printed"), [(8000, 1, "'score'"), (None, 3, "tensor([[")])
def test_the_cards_snippet_runs_the_extractor(tmp_path, capsys, rate, channels, printed):
    extractor = LongConvFeatureExtractor(rate, channels)
    card = ModelCard(model_card(saved(tmp_path, extractor), str(tmp_path), processor=extractor))
    assert card.data.pipeline_tag == "audio-classification"
    assert ("8000 Hz" in card.text) == (rate is not None)
    run_card_snippet(card.text)
    assert printed in capsys.readouterr().out
