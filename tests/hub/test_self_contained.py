"""`.ci/check-without-package` names an interpreter that lacks the package. Otherwise its import is blocked."""

import ast
import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import transformers
from huggingface_hub import upload_folder

import hf_longconv as ours
from hf_longconv.convert import to_recurrence
from hf_longconv.hub.card import model_card
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK
from support.models import assert_close, randomized, tiny_model, tokens

SMALL = {"hidden_size": 8, "num_hidden_layers": 1}
CHANGED_FIELDS = [
    {"block_type": "h3", "attention_layers": [0], "norm_type": "layer", "smooth_width": 2, "kernel_init": "ssm"},
    {"block_type": "hyena", "kernel_init": "geometric", "bidirectional": True, "bigram_buckets": 7},
    {"block_type": "s4", "mlp_type": "gelu", "norm_type": "batch", "butterfly_block_size": 4},
]


def make_cases():
    """By name: the Auto class, the model, a batch, and its tokenizer or processor."""
    ids, classes, text = tokens(2, 9), {"labels": torch.tensor([0, 1])}, ours.byte_tokenizer()
    padded = {"input_ids": ids, "attention_mask": (torch.arange(9) >= torch.tensor([[0], [3]])).long()}
    causal = {"h3": {"smooth_width": 1, "kernel_form": "wavelet"}, "hyena": {"block_type": "hyena"}}
    causal |= {"gated": LANGUAGE_BLOCK, "s4": {"block_type": "s4", "kernel_form": "recursive"}}
    cases = {
        name: ("CausalLM", tiny_model(vocab_size=257, **fields), {"input_ids": ids, "labels": ids}, text)
        for name, fields in causal.items()
    }
    modes = to_recurrence(tiny_model(vocab_size=257, num_hidden_layers=1), 4).model
    cases["modes"] = "CausalLM", modes, {"input_ids": ids, "labels": ids}, text
    gpt2 = ours.ButterflyGPT2Config(vocab_size=257, n_embd=16, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0)
    cases["butterfly"] = "CausalLM", ours.ButterflyGPT2LMHeadModel(gpt2), {"input_ids": ids, "labels": ids}, text
    s4, classifier = {"block_type": "s4", "bidirectional": True}, ours.LongConvForSequenceClassification
    words = tiny_model(classifier, vocab_size=257, **s4, bigram_buckets=99, pooling="sublinear", butterfly_block_size=4)
    cases["words"] = "SequenceClassification", words, padded | classes, text
    pairs = tiny_model(classifier, vocab_size=257, bidirectional=True, pair_head=True)
    second = {"token_type_ids": (torch.arange(9) > 5).long().expand(2, -1)}
    cases["pairs"] = "SequenceClassification", pairs, padded | second | classes, ours.byte_tokenizer()
    cases["pairs"][3].model_input_names.insert(1, "token_type_ids")
    pixels, sequence = tiny_model(classifier, **s4, input_size=3), {"input_values": torch.randn(2, 16, 3)} | classes
    cases["pixels"] = "SequenceClassification", pixels, sequence, ours.PixelSequenceImageProcessor(4, 4)
    image = ours.LongConvForImageClassification(ours.LongConvImageConfig(**SMALL, kernel_height=4, kernel_width=4))
    grid = {"pixel_values": torch.randn(2, 3, 4, 4)} | classes
    cases["image"] = "ImageClassification", image, grid, ours.LongConvImageProcessor(4, 4)
    sound = ours.LongConvSignalConfig(**SMALL, kernel_length=4, frame_size=2, pooling="mean_max")
    sound.update({"kernel_form": "decay", "whitens_frames": True})
    samples = {"input_values": torch.randn(2, 9), "attention_mask": padded["attention_mask"]} | classes
    extractor = ours.LongConvFeatureExtractor(8000, scale_each=True)
    cases["sound"] = "AudioClassification", ours.LongConvForAudioClassification(sound), samples, extractor
    sensors = ours.LongConvSignalConfig(**SMALL, kernel_length=4, num_channels=2, block_type="gated")
    samples, extractor = samples | {"input_values": torch.randn(2, 9, 2)}, ours.LongConvFeatureExtractor(num_channels=2)
    cases["sensors"] = "AudioClassification", ours.LongConvForAudioClassification(sensors), samples, extractor
    tagger = ours.LongConvSignalConfig(**SMALL, kernel_length=4, num_channels=2, problem_type="regression")
    tagger.update({"target_mean": [1.0, 2.0], "target_scale": [3.0, 0.5]})
    tagged = samples | {"labels": torch.randn(2, 9, 2)}
    cases["tagger"] = "AudioFrameClassification", ours.LongConvForAudioFrameClassification(tagger), tagged, extractor
    series = {"past_values": torch.randn(2, 24, 2), "future_values": torch.randn(2, 24, 2)}
    forecaster = ours.LongConvForForecasting(ours.LongConvForecastConfig(**SMALL))
    cases["forecast"] = "TimeSeriesPrediction", forecaster, series, None
    runs = {"input_values": (run := torch.randn(2, 9, 3)), "sampling_interval": torch.ones(2), "labels": run}
    cases["fmri"] = (
        "PreTraining",
        ours.LongConvFMRIForPreTraining(ours.LongConvFMRIConfig(**SMALL, input_size=3)),
        runs,
        None,
    )
    return {name: (f"AutoModelFor{auto}", randomized(model), *rest) for name, (auto, model, *rest) in cases.items()}


@pytest.fixture
def cases(tmp_path, repo_id):
    cases, listed = make_cases(), {}
    for name, (auto_class, model, batch, processor) in cases.items():
        for part in (model, *([] if processor is None else [processor])):
            part.save_pretrained(source := tmp_path / name)
        if name == "h3":
            model.push_to_hub(repo_id)
            upload_folder(repo_id=(source := repo_id), folder_path=tmp_path / name, allow_patterns="tokenizer*")
        output = model(**batch)
        gradients = torch.autograd.grad(output.loss, list(model.parameters()), materialize_grads=True)
        expected = {"batch": batch, "output": output[1].detach(), "gradients": gradients}
        if model.can_generate():
            expected["generated"] = model.generate(batch["input_ids"], max_new_tokens=20)
            expected["prompts"] = {
                "input_ids": batch["input_ids"],
                "attention_mask": (torch.arange(9) >= torch.tensor([[0], [3]])).long(),
            }
            expected["beams"] = model.generate(**expected["prompts"], num_beams=2, max_new_tokens=8)
        if "input_ids" in batch:
            expected["states"] = [state.detach() for state in model(**batch, output_hidden_states=True).hidden_states]
        torch.save(expected, tmp_path / f"{name}.pt")
        (tmp_path / f"{name}.md").write_text(model_card(model, str(source), processor=processor))
        listed[name] = {"auto_class": auto_class, "source": str(source), "has_tokenizer": "input_ids" in batch}
    changed = {}
    for index, fields in enumerate(CHANGED_FIELDS):
        config = transformers.AutoConfig.from_pretrained(tmp_path / "gated", **fields)
        model, ids = randomized(ours.LongConvModel(config)), tokens(2, 9)
        changed[index] = fields, model.state_dict(), ids, model(ids)[0].detach()
    torch.save(changed, tmp_path / "changed.pt")
    (tmp_path / "cases.json").write_text(json.dumps(listed))
    return cases


def as_a_colleague(folder, job):
    script = Path(__file__).parents[1] / "support" / "colleague.py"
    command = [os.environ.get("PYTHON_WITHOUT_PACKAGE", sys.executable), "-P", script, folder, job]
    run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, cwd=folder)
    assert run.returncode == 0, run.stdout[-500:] + run.stderr[-3000:]


def code_in(folder):
    return {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.py")}


def test_every_family_loads_and_computes_alike_without_the_package(cases, tmp_path):
    as_a_colleague(tmp_path, "load")


def test_every_family_trains_without_the_package_and_loads_here_again(cases, tmp_path):
    as_a_colleague(tmp_path, "train")
    for name, (auto_class, model, batch, _) in cases.items():
        trained = getattr(transformers, auto_class).from_pretrained(tmp_path / "trained" / name)
        assert type(trained) is type(model)
        assert_close(trained(**batch)[1], torch.load(tmp_path / "trained" / f"{name}.pt", weights_only=True))
        assert not torch.allclose(trained(**batch)[1], model(**batch)[1], atol=1e-3)
        assert code_in(tmp_path / "trained" / name) == code_in(tmp_path / name)


def test_the_code_is_the_packages_own_files_and_only_the_familys(cases, tmp_path):
    allowed = {*sys.stdlib_module_names, "torch", "transformers", "huggingface_hub", "numpy", "flashbutterfly"}
    public = {"activations", "dynamic_module_utils", "image_transforms", "modeling_outputs", "utils"}
    for path in (path for name in cases for path in (tmp_path / name).glob("*.py")):
        if path.name.endswith("_hf_longconv.py"):
            assert len(path.read_bytes().splitlines()) < 25
            continue
        assert path.read_bytes() == (Path(ours.__file__).parent / "models" / path.name).read_bytes()
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        modules = {x.name for node in nodes if isinstance(node, ast.Import) for x in node.names}
        modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
        assert {x.partition(".")[0] for x in modules} <= {*allowed, "PIL" if "image_proc" in path.name else None}
        assert {x.partition(".")[2] for x in modules if x.startswith("transformers.")} <= public
    everything = {name: "".join(code_in(tmp_path / name).values()) for name in cases}
    assert "class H3" not in everything["butterfly"]
    assert "class LongConvForForecasting" not in everything["gated"]
    assert not re.search("(?i)opacus|hyenadna", "".join(everything.values()))
    assert everything["gated"].count("\n") < 2000


def test_a_checkpoints_code_and_the_package_share_a_process(tmp_path, monkeypatch):
    model, ids = tiny_model(), tokens(1, 5)
    model.save_pretrained(tmp_path / "their_copy")
    monkeypatch.syspath_prepend(tmp_path)
    theirs = importlib.import_module("their_copy.modeling_longconv").LongConvForCausalLM
    copy = theirs.from_pretrained(tmp_path / "their_copy")
    assert torch.equal(copy.generate(ids, max_new_tokens=9), model.generate(ids, max_new_tokens=9))
    assert (
        type(transformers.AutoModel.from_pretrained(tmp_path / "their_copy", trust_remote_code=True))
        is ours.LongConvModel
    )
    copy.config.conv_backend = "cpu"  # it has found `flashbutterfly`
    assert_close(copy(ids).logits, model(ids).logits)


def test_saving_a_checkpoint_of_an_earlier_release_replaces_its_code(tmp_path):
    tiny_model().save_pretrained(tmp_path)
    whole = code_in(tmp_path)
    for name in whole:
        (tmp_path / name).unlink()
    (tmp_path / "modeling_hf_longconv.py").write_text("from hf_longconv import *\n")
    (tmp_path / "longconv_layers.py").write_text('"""The layers.\n\nWritten by hf-longconv (Apache-2.0)."""\n')
    (tmp_path / "longconv_models.py").write_text('"""The package wrote this file from its own sources."""\n')
    transformers.AutoModelForCausalLM.from_pretrained(tmp_path, trust_remote_code=True).save_pretrained(tmp_path)
    assert code_in(tmp_path) == whole
