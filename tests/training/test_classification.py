import errno
import json
from pathlib import Path
from unittest import mock

import numpy
import pytest
import torch
from huggingface_hub import ModelCard
from PIL import Image
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

import classification
import language_modeling
from hf_longconv import LongConvForSequenceClassification
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.fast import chain
from hf_longconv.tasks import metrics
from hf_longconv.training import checkpoints
from hf_longconv.transformers_internals import AutoImageProcessor
from support.lra import generate, pictures, publish, write_retrieval
from support.model_checks import run_card_snippet
from support.models import tiny_model
from support.scripts import TINY_LM, losses, run_script, weights

RECIPES = Path(classification.__file__).parent / "recipes" / "classification"
TINY = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 16}


def run(folder, model=TINY, **flags):
    return run_script(classification, folder, **{"per_device_train_batch_size": 4} | model | flags)


@pytest.fixture
def reviews(tmp_path):
    rows = [
        f"{'so ' * (row % 5)}{word};{label}"
        for row in range(20)
        for word, label in (("nice", "gut"), ("awful", "übel"))
    ]
    (tmp_path / "reviews.csv").write_text("\n".join(["Text;Label", *rows]), encoding="utf-16")
    return tmp_path / "reviews.csv"


def test_learns_a_users_file_and_the_result_runs_in_a_pipeline(tmp_path, reviews):
    results = run(tmp_path / "out", train_file=reviews, test_file=reviews, max_steps=40, learning_rate=0.02)
    assert (results["test_accuracy"], results["train_examples"], results["validation_examples"]) == (1, 36, 4)
    predictions = pipeline("text-classification", tmp_path / "out")(["so nice", "so awful"])
    assert [prediction["label"] for prediction in predictions] == ["gut", "übel"]
    again = run(
        tmp_path / "score",
        {},
        model_name_or_path=tmp_path / "out",
        test_file=reviews,
        max_steps=0,
        per_device_eval_batch_size=7,
    )
    assert again["test_loss"] == pytest.approx(results["test_loss"], abs=1e-5)


def costly_if_many_stages(recipe):
    return pytest.param(recipe, marks=[pytest.mark.costly] * (recipe in ("pathfinder_small", "pathx_small")))


@pytest.mark.parametrize("recipe", [costly_if_many_stages(path.stem) for path in sorted(RECIPES.iterdir())])
def test_every_recipe_trains_and_reloads_when_shrunk(tmp_path, recipe, reviews):
    data, sizes = {"data_dir": tmp_path}, {"pathfinder": 32, "pathx": 128, "path256": 256}
    sizes |= {f"{name}_small": size for name, size in sizes.items()}
    if recipe in sizes:
        generate("pathfinder", tmp_path, examples=20, image_size=sizes[recipe])
        for dashes in range(2, 14) if recipe.endswith("_small") else ():
            generate("pathfinder", tmp_path, dashes=dashes)
    elif recipe.startswith("listops"):
        generate("listops", tmp_path, examples=200, min_length=4, max_length=30)
    elif recipe == "retrieval":
        write_retrieval(tmp_path)
    elif recipe == "small":
        data = {"train_file": reviews}
    else:
        data = {}
        publish("stanfordnlp/imdb", "text", [f"Review {row}" for row in range(10)], ["neg", "pos"])
        publish("uoft-cs/cifar10", "img", pictures(10), ["ship", "cat"])
    model = {"hidden_size": 8, "num_hidden_layers": 1} if recipe == "cifar_2d" else TINY
    results = run(tmp_path / "out", model, recipe=RECIPES / f"{recipe}.yaml", global_batch_size=1, **data)
    assert (
        results["generated_data"]
        == ("generated" in results["data"])
        == (recipe in [*sizes, "listops", "listops_small"])
    )
    if recipe == "cifar_2d":
        (prediction,) = pipeline("image-classification", tmp_path / "out")(Image.new("L", (9, 5)), top_k=1)
        assert prediction["label"] in ("ship", "cat")
        again = run(
            tmp_path / "score",
            {},
            task="image",
            dataset_name="uoft-cs/cifar10",
            image_column_name="img",
            model_name_or_path=tmp_path / "out",
            max_steps=0,
        )
        assert again["test_loss"] == pytest.approx(results["test_loss"])
        return
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path / "out")
    assert (model.config.hidden_size, model.config.block_type) == (8, "s4")
    if model.config.input_size:
        inputs = AutoImageProcessor.from_pretrained(tmp_path / "out")(Image.new("RGB", (9, 9)), return_tensors="pt")
        assert inputs["input_values"].shape == (1, sizes.get(recipe, 32) ** 2, 3 if recipe == "scifar" else 1)
        assert model(**inputs).logits.isfinite().all()
    if recipe == "image":
        assert model.config.id2label == {0: "ship", 1: "cat"}
    run_card_snippet(ModelCard.load(tmp_path / "out" / "README.md").text)


@pytest.mark.parametrize(
    "override",
    [
        {"squash": 0.0},
        {"smooth_width": 1, "smooth_domain": "frequency"},
        {"kernel_init": "ssm"},
        {"butterfly_block_size": 4},
    ],
    ids=lambda override: next(iter(override)),
)
def test_ablations_are_overrides_and_local_files_replace_the_hubs(tmp_path, reviews, override):
    run(tmp_path / "out", recipe=RECIPES / "text.yaml", train_file=reviews, **override)
    config = json.loads((tmp_path / "out" / "config.json").read_text())
    assert config.items() >= (override | {"norm_type": "batch", "kernel_dropout": 0.2}).items()


@pytest.mark.parametrize(
    ("recipe", "flags", "message"),
    [
        ("seed: 1", {"kernel_lenght": 3}, "`kernel_lenght`.*Did you mean `kernel_length`"),
        ("seed: 1", {"kernel_len": 3}, "`kernel_len`"),
        ("sqash: 1", {}, "recipe.yaml sets `sqash`.*`squash`"),
        ("seed: 1\nseed: 2", {}, "`seed` twice"),
        ("model:\n  squash: 1", {}, "no nesting"),
        ("seed: 1", {"per_device_train_batch_size": 0}, "--per_device_train_batch_size"),
        ("seed: 1", {"grayscale": True}, "--grayscale"),
        ("seed: 1", {"dataset_name": "user/data"}, "exactly one"),
        ("seed: 1", {"pair_head": True}, "--text_pair_column_name"),
        ("seed: 1", {"learning_rate": 1e30, "max_steps": 5}, "is (nan|inf) after step"),
    ],
)
def test_bad_settings_are_named(tmp_path, reviews, recipe, flags, message):
    (tmp_path / "recipe.yaml").write_text(recipe)
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", recipe=tmp_path / "recipe.yaml", train_file=reviews, **flags)


@pytest.mark.parametrize("is_fused", [False, True])
def test_resumed_after_a_failed_save_equals_uninterrupted(tmp_path, reviews, monkeypatch, request, is_fused):
    if is_fused:
        request.getfixturevalue("fuses")
    monkeypatch.setattr(chain, "fused_dropout", drops := mock.Mock(wraps=chain.fused_dropout))
    flags = {"train_file": reviews, "max_steps": 14, "save_steps": 3, "eval_steps": 5, "norm_type": "batch"}
    flags |= {"kernel_dropout": 0.2, "hidden_dropout": 0.1, "gradient_accumulation_steps": 2}
    whole = run(tmp_path / "whole", **flags)
    assert drops.called == is_fused
    save = checkpoints.save_file

    def save_until_the_disk_is_full(tensors, path):
        save(tensors, path)
        if (tmp_path / "cut" / "checkpoint-6").exists():
            raise OSError(errno.ENOSPC, "no space left")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save_file", save_until_the_disk_is_full)
        with pytest.raises(OSError, match=r"could not write .*checkpoint-9.*no space"):
            run(tmp_path / "cut", **flags)
    with pytest.raises(ValueError, match=r"`learning_rate` was 0\.001"):
        run(tmp_path / "cut", **flags, learning_rate=0.1)
    assert run(tmp_path / "cut", **flags) == whole
    torch.testing.assert_close(
        weights(tmp_path / "cut" / "checkpoint-14"), weights(tmp_path / "whole" / "checkpoint-14"), atol=0, rtol=0
    )
    assert run(tmp_path / "cut", **flags) == whole


def test_the_best_checkpoint_is_kept_and_becomes_the_model(tmp_path, reviews, monkeypatch):
    accuracies = iter(numpy.repeat([0.1, 0.9, 0.2, 0.3, 0.4, 0.9], 2).tolist())  # the baseline is scored too
    monkeypatch.setattr(metrics.SingleLabel, "_score", lambda *_: {"accuracy": next(accuracies)})
    results = run(tmp_path / "out", train_file=reviews, max_steps=5, eval_steps=1, save_total_limit=1)
    assert results["best_step"] == 2
    assert sorted(path.name for path in tmp_path.glob("out/checkpoint-*")) == ["checkpoint-2", "checkpoint-5"]
    best = AutoModelForSequenceClassification.from_pretrained(tmp_path / "out" / "checkpoint-2").state_dict()
    torch.testing.assert_close(weights(tmp_path / "out"), dict(best), atol=0, rtol=0)


def test_accumulation_checkpointing_and_precision_keep_the_losses(tmp_path, reviews):
    flags = {"train_file": reviews, "max_steps": 3, "logging_steps": 1, "learning_rate": 0.05, "max_grad_norm": 0.1}
    plain = losses(run(tmp_path / "plain", **flags))
    split = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4, "activation_checkpointing": True}
    assert losses(run(tmp_path / "split", **flags, **split)) == pytest.approx(plain, rel=1e-4)
    half = losses(run(tmp_path / "half", **flags, mixed_precision="bf16"))
    assert half == pytest.approx(plain, rel=0.05)
    assert half != pytest.approx(plain, rel=1e-5)


def test_kernels_get_their_own_rate_on_the_schedule(tmp_path, reviews):
    rates = {"learning_rate": 0.01, "kernel_learning_rate": 0.002, "warmup_ratio": 0.5, "logging_steps": 1}
    history = run(tmp_path / "out", train_file=reviews, max_steps=4, **rates)["history"]
    assert [entry["learning_rate"] for entry in history if "loss" in entry] == pytest.approx([0.005, 0.01, 0.01, 0.005])
    assert [entry["kernel_learning_rate"] for entry in history if "loss" in entry] == pytest.approx(
        [0.001, 0.002, 0.002, 0.001]
    )


def test_fine_tunes_a_language_model_and_never_writes_over_it(tmp_path, reviews):
    language_model = tiny_model(vocab_size=257)
    language_model.save_pretrained(tmp_path / "lm")
    byte_tokenizer().save_pretrained(tmp_path / "lm")
    flags = {"model_name_or_path": tmp_path / "lm", "train_file": reviews, "kernel_learning_rate": 0}
    with pytest.raises(FileExistsError, match="would replace"):
        run(tmp_path / "lm", {}, **flags)
    with pytest.raises(ValueError, match="would be lost"):
        run(tmp_path / "out", {"kernel_length": 5}, **flags)
    run(tmp_path / "out", {}, **flags)
    name = "model.layers.0.mixer.key_conv.kernel"
    assert torch.equal(weights(tmp_path / "out")[name], language_model.state_dict()[name])


@pytest.mark.parametrize(
    ("label", "flags", "metric"),
    [
        (lambda row: ["a", "b"][: row % 3], {}, "eval_macro_f1"),
        (lambda row: row / 7, {"problem_type": "regression"}, "eval_mse"),
    ],
)
def test_several_labels_and_regression(tmp_path, label, flags, metric):
    (tmp_path / "rows.jsonl").write_text("\n".join(json.dumps({"text": "", "label": label(row)}) for row in range(20)))
    assert run(tmp_path / "out", train_file=tmp_path / "rows.jsonl", **flags)[metric] >= 0


def test_pushes_the_model_and_its_card_but_no_data(tmp_path, reviews, hub, repo_id):
    for name in ("vocab.reviews.csv", "longconv_reviews.py"):  # named like a model's files
        (tmp_path / name).write_text("private")
    results = run(tmp_path, train_file=reviews, push_to_hub=True, hub_model_id=repo_id)
    assert not [name for name in hub.files(repo_id) if "checkpoint" in name or "reviews" in name]
    assert {"mixers_longconv.py", "tokenizer.json", "loss.png", "results.json"} <= hub.files(repo_id).keys()
    assert "confusion_matrix.png" in hub.files(repo_id)
    card = ModelCard.load(repo_id).text
    assert "reviews.csv" in card
    assert f"| eval_loss | {results['eval_loss']:.6g} |" in card
    run_card_snippet(card)


def test_reports_to_a_tracker(tmp_path, reviews):
    accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    results = run(tmp_path / "out", train_file=reviews, report_to="tensorboard", logging_steps=1)
    events = accumulator.EventAccumulator(str(tmp_path / "out" / "out")).Reload()
    assert [event.value for event in events.Scalars("loss")] == pytest.approx(losses(results))


def test_metrics_on_cases_worked_by_hand():
    logits = [[2, 1, 0], [2, 1, 0], [0, 1, 0], [-1, 2, -1]]
    single = metrics.SingleLabel().compute(predictions=logits, references=[[0], [1], [1], [1]])
    assert single == pytest.approx({"accuracy": 3 / 4, "macro_f1": (2 / 3 + 4 / 5) / 2, "mcc": 3**-0.5, "auroc": 5 / 6})
    multiple = metrics.MultiLabel().compute(predictions=[[2, 0.1, -0.1], [-1, 1, 0]], references=[[1, 1, 0], [0, 0, 1]])
    assert multiple == pytest.approx({"accuracy": 1 / 2, "macro_f1": (1 + 2 / 3 + 0) / 3, "mcc": 1 / 3, "auroc": 2 / 3})
    assert metrics.Regression().compute(predictions=[[1], [5]], references=[[2], [2]]) == {"mse": 5, "mae": 2}


def test_another_tasks_run_is_named_and_left(tmp_path, reviews):
    run(tmp_path / "out", train_file=reviews)
    (tmp_path / "book.txt").write_text("A line of a book.\n" * 200)
    with pytest.raises(ValueError, match="holds a LongConvForSequenceClassification, and this run trains a"):
        run_script(language_modeling, tmp_path / "out", train_file=tmp_path / "book.txt", **TINY_LM)


def test_a_small_test_split_gets_advice_that_enlarges_it(tmp_path, reviews):
    with pytest.warns(UserWarning, match=r"test data has only 1 row,.*--test_file$"):
        run(tmp_path / "out", train_file=reviews, test_file=reviews, max_eval_samples=1)


def test_other_labels_neither_resume_a_run_nor_score_its_model(tmp_path, reviews):
    run(tmp_path / "out", train_file=reviews)
    text = reviews.read_text("utf-16")
    reviews.write_text(text.replace("nice;gut", "nice;übel", 1), "utf-16")
    with pytest.raises(ValueError, match="`data_checksum`"):
        run(tmp_path / "out", train_file=reviews)
    reviews.write_text(text.replace("gut", "good"), "utf-16")
    with pytest.raises(ValueError, match="would score a random one"):
        run(tmp_path / "score", {}, model_name_or_path=tmp_path / "out", test_file=reviews, max_steps=0)


def test_scores_a_classifier_that_has_transformers_default_labels(tmp_path):
    model = tiny_model(LongConvForSequenceClassification, vocab_size=257)
    model.save_pretrained(tmp_path / "saved")
    byte_tokenizer().save_pretrained(tmp_path / "saved")
    (tmp_path / "rows.csv").write_text("text,label\na,1")
    results = run(
        tmp_path / "out", {}, model_name_or_path=tmp_path / "saved", test_file=tmp_path / "rows.csv", max_steps=0
    )
    assert results["test_loss"] == pytest.approx(model(torch.tensor([[97]]), labels=torch.tensor([1])).loss.item())


def test_joined_texts_keep_their_boundary(tmp_path, reviews):
    run(tmp_path / "out", train_file=reviews, text_pair_column_name="label")
    assert AutoTokenizer.from_pretrained(tmp_path / "out")("ab", "c")["input_ids"] == [97, 98, 256, 99]
