"""What a classifier's results say about each class, and its class weights."""

import json
import warnings

import numpy
import pytest
import torch
from PIL import Image
from sklearn import metrics as reference
from sklearn.utils.class_weight import compute_sample_weight as sample_weights
from transformers import AutoModelForSequenceClassification

import classification
from hf_longconv.data.labels import MULTIPLE, REGRESSION, SINGLE, Labels
from hf_longconv.tasks import confusion_plot, metrics
from hf_longconv.tasks.class_loss import balanced_weights, weighted_loss
from hf_longconv.tasks.labelled import LabelledTask
from support.scripts import losses, run_script

NAMES = ["common", "common", "common", "$\\rare$", "middling", "middling"]


def run(folder, **flags):
    tiny = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 4, "per_device_train_batch_size": 6}
    return run_script(classification, folder, **tiny | flags)


@pytest.fixture
def rows(tmp_path):
    lines = (json.dumps({"text": "abcdefg"[row % 7], "label": NAMES[row % 6]}) for row in range(36))
    (tmp_path / "rows.jsonl").write_text("\n".join(lines))
    return tmp_path / "rows.jsonl"


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each picture that is saved."""
    axes, save = [], confusion_plot.Figure.savefig
    monkeypatch.setattr(confusion_plot.Figure, "savefig", lambda f, *a, **k: (axes.extend(f.axes), save(f, *a, **k)))
    return axes


def cells(axes):
    counts = numpy.zeros((len(axes.get_yticks()), len(axes.get_xticks())), int)
    for text in axes.texts:
        column, row = map(int, text.get_position())
        counts[row, column] = int(text.get_text())
    return counts.tolist()


def assert_classes_match(classes, true, predicted):
    expected = reference.precision_recall_fscore_support(true, predicted, zero_division=numpy.nan)
    for name, values in zip(("precision", "recall", "f1", "support"), expected, strict=True):
        assert [scores.get(name, numpy.nan) for scores in classes] == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize("classes", [2, 5])
def test_single_label_scores_with_ties(classes):
    rng = numpy.random.default_rng(0)
    kinds = rng.integers(9, size=200)  # rows of one kind tie
    logits, true = rng.normal(size=(9, classes))[kinds], (kinds + rng.integers(2, size=200) * (kinds > 3)) % classes
    predicted, probabilities = logits.argmax(1), torch.tensor(logits).softmax(1).numpy()
    auroc = reference.roc_auc_score(true, probabilities[:, 1] if classes == 2 else probabilities, multi_class="ovr")
    expected = {"accuracy": reference.accuracy_score(true, predicted), "auroc": auroc}
    expected["mcc"] = reference.matthews_corrcoef(true, predicted)
    expected["macro_f1"] = reference.f1_score(true, predicted, average="macro")
    assert metrics.SingleLabel().compute(predictions=logits, references=true[:, None]) == pytest.approx(expected)
    assert_classes_match(metrics.SingleLabel().outcomes(logits, true[:, None]).by_class(), true, predicted)


def test_multi_label_scores_with_ties_and_a_class_that_never_occurs():
    rng = numpy.random.default_rng(0)
    true = rng.integers(2, size=(80, 4)) * [1, 1, 1, 0]
    logits = (true + rng.normal(size=true.shape)).round() - [0, 0, 9, 9]
    scores = metrics.MultiLabel().compute(predictions=logits, references=true)
    assert scores["auroc"] == pytest.approx(reference.roc_auc_score(true[:, :3], logits[:, :3]))
    each = [reference.matthews_corrcoef(true[:, index], logits[:, index] > 0) for index in range(3)]
    assert scores["mcc"] == pytest.approx(numpy.mean(each))
    assert_classes_match(metrics.MultiLabel().outcomes(logits, true).by_class(), true, logits > 0)


def test_rows_of_one_class_have_no_auroc():
    scores = metrics.SingleLabel().compute(predictions=[[1, 0], [0, 1]], references=[[0], [0]])
    assert scores == pytest.approx({"accuracy": 1 / 2, "macro_f1": 1 / 3, "mcc": 0})


def test_results_and_picture_are_the_saved_models_on_the_test_data(tmp_path, rows, drawn, capsys):
    results = run(tmp_path / "out", train_file=rows, test_file=rows, max_steps=6, learning_rate=0.1)
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path / "out")
    predicted = model(torch.tensor([[97 + row % 7] for row in range(36)])).logits.argmax(1)
    true = [model.config.label2id[NAMES[row % 6]] for row in range(36)]
    assert list(results["test_classes"]) == list(results["eval_classes"]) == sorted(set(NAMES))
    assert_classes_match(results["test_classes"].values(), true, predicted)
    assert results["test_mcc"] == pytest.approx(reference.matthews_corrcoef(true, predicted))
    assert cells(drawn[-1]) == reference.confusion_matrix(true, predicted).tolist()
    assert Image.open(tmp_path / "out" / "confusion_matrix.png").format == "PNG"
    printed = capsys.readouterr().out
    assert printed.endswith("results.json, confusion_matrix.png\n")
    assert not any(word in printed + (tmp_path / "out" / "README.md").read_text() for word in ("recall", "ty_mcc"))


def test_a_users_picture_is_not_replaced(tmp_path, rows):
    (tmp_path / "confusion_matrix.png").write_text("mine")
    with pytest.raises(FileExistsError, match=r"confusion_matrix\.png"):
        run(tmp_path, train_file=rows)


def test_the_picture_keeps_the_most_mistaken_classes_under_legible_names(tmp_path, drawn, monkeypatch):
    monkeypatch.setattr(confusion_plot, "_MOST_CLASSES", 3)
    true = numpy.array([[1, 1, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]], bool)
    predicted = numpy.array([[1, 0, 1, 1], [0, 0, 1, 1], [0, 0, 1, 0]], bool)
    with warnings.catch_warnings(action="error"):
        names = ["right", "$\\x$\n_", "\U0010fffd", "a" * 500 + "z"]
        confusion_plot.plot_multi_label(predicted, true, names, "test", tmp_path / "matrix.png")
    (axes,) = drawn
    assert [x.get_text() for x in axes.get_yticklabels()] == ["$\\x$ _", "Class 2", f"{'a' * 20}…{'a' * 18}z"]
    assert cells(axes) == [[0, 2, 0, 1], [1, 0, 2, 0], [2, 1, 0, 0]]
    assert "3 of 4 classes" in axes.get_title()


def test_the_balanced_loss_weighs_rows_as_scikit_learn_does():
    logits = torch.randn(6, 4, generator=torch.Generator().manual_seed(0))
    labels, named = Labels(SINGLE, [*sorted(set(NAMES)), "unseen"]), [[name] for name in NAMES]
    targets = labels.targets(named)
    expected = -logits.log_softmax(1)[range(6), targets].numpy() * sample_weights("balanced", NAMES)
    assert weighted_loss(logits, targets, balanced_weights(labels, named)).item() == pytest.approx(expected.mean())

    labels, named = Labels(MULTIPLE, list("abcd")), [list(row) for row in ("ac", "abc", "c", "ac", "ac", "c")]
    targets = labels.targets(named)
    weights = numpy.stack([sample_weights("balanced", column) for column in targets.T.numpy()], 1)
    expected = -(logits * (2 * targets - 1)).sigmoid().log().numpy() * weights
    assert weighted_loss(logits, targets, balanced_weights(labels, named)).item() == pytest.approx(expected.mean())
    with pytest.raises(ValueError, match="--class_weights"):
        balanced_weights(Labels(REGRESSION, ["value"]), [["1"]])


def test_class_weights_survive_accumulation_and_must_match_on_resuming(tmp_path, rows):
    flags = {"train_file": rows, "logging_steps": 1, "learning_rate": 0.05}
    whole = losses(run(tmp_path / "whole", **flags, class_weights="balanced"))
    apart = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 6, "class_weights": "balanced"}
    assert losses(run(tmp_path / "apart", **flags, **apart)) == pytest.approx(whole, rel=1e-4)
    assert losses(run(tmp_path / "plain", **flags)) != pytest.approx(whole, rel=1e-2)
    with pytest.raises(ValueError, match="add `--class_weights balanced`"):
        run(tmp_path / "whole", **flags)

    path = tmp_path / "plain" / "checkpoint-2" / "progress.json"
    progress = json.loads(path.read_text())
    del progress["settings"]["class_weights"]  # as a release without the flag wrote it
    path.write_text(json.dumps(progress))
    with pytest.raises(ValueError, match="add `--class_weights none`"):
        run(tmp_path / "plain", **flags, class_weights="balanced")
    assert run(tmp_path / "plain", **flags, class_weights="none", max_steps=3)["steps"] == 3
    with pytest.raises(ValueError, match="--class_weights must be left out in regression"):
        run(tmp_path / "numbers", **flags, class_weights="balanced", problem_type="regression")


def test_a_tie_goes_to_the_lower_loss_even_across_a_resume(tmp_path, rows, monkeypatch):
    by_step = [(0.5, 0.1), (0.9, 0.7), (0.9, 0.4), (0.9, 0.4), (0.9, 0.6), (0.9, 0.4)]  # each run scores its best again
    scores, score = iter(by_step), LabelledTask.score
    monkeypatch.setattr(
        LabelledTask, "score", lambda *given: score(*given) | dict(zip(("accuracy", "loss"), next(scores), strict=True))
    )
    for steps in (3, 4):
        assert run(tmp_path / "out", train_file=rows, max_steps=steps, eval_steps=1)["best_step"] == 3


@pytest.mark.parametrize("lead", [0, 50, 800])
def test_auroc_counts_pairs_in_order_however_sure_the_model_is(lead):
    margins, labels = [0.1, 0.4, 0.35, 0.8], [[0], [0], [1], [1]]  # three of the four pairs are in order
    scores = metrics.SingleLabel().compute(predictions=[[0, lead + x] for x in margins], references=labels)
    assert (scores["auroc"], scores["accuracy"], scores["mcc"]) == (0.75, 0.5, 0)
