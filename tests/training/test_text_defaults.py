"""Which model the default recipe chooses for labelled texts."""

import itertools
import json

import pytest
from datasets import Dataset

from hf_longconv.tasks.classification.options import Classification
from support.scripts import train


def recipe(classes=12, characters=60, labels_a_row=1, fields=None, **flags):
    labels = [[str((row + n) % classes) for n in range(labels_a_row)] for row in range(48)]
    rows = Dataset.from_dict({"texts": [["a" * characters]] * 48, "labels": labels})
    return Classification(**flags).modality().default_recipe(rows, fields or {})


@pytest.mark.parametrize(
    "change",
    [
        {"classes": 9},
        {"characters": 201},
        {"labels_a_row": 2},
        {"problem_type": "regression"},
        {"text_pair_column_name": "second"},
        {"fields": {"pooling": "sublinear"}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_only_short_single_texts_in_many_classes_leave_the_model_of_weighted_words(change):
    assert (recipe()["pooling"], recipe(**change)["pooling"]) == ("max", "sublinear")


@pytest.fixture
def routes(tmp_path):
    """Each class has a twin with the same words, and the same pairs of words, in another order."""
    routes = list(itertools.permutations(["oslo", "rome", "bern", "riga"], 2)) * 10
    (tmp_path / "a.csv").write_text("text,label\n" + "".join(f"x {a} x {b} x,{a}-{b}\n" for a, b in routes))
    return tmp_path / "a.csv"


def test_the_model_of_many_classes_learns_the_order_of_words(tmp_path, routes):
    assert train("classification", tmp_path / "out", train_file=routes, max_steps=40)["eval_accuracy"] == 1


@pytest.mark.costly
def test_a_run_that_stored_no_recipe_keeps_its_weighted_words(tmp_path, routes):
    first = train("classification", tmp_path / "out", train_file=routes, pooling="sublinear", max_steps=1)
    path = tmp_path / "out" / "checkpoint-1" / "progress.json"
    progress = json.loads(path.read_text())
    del progress["recipe"], progress["settings"]["edition"], progress["settings"]["data_checksum"]
    path.write_text(json.dumps(progress))
    resumed = train("classification", tmp_path / "out", train_file=routes, max_steps=2)
    assert resumed["settings"]["bigram_buckets"] == first["settings"]["bigram_buckets"]


def test_the_vocabulary_is_limited_only_where_it_is_trained():
    splits = {"train": Dataset.from_dict({"texts": [["abcdef"]] * 2})}
    tokenizers = [Classification(tokenizer_name="words", max_vocab_size=size).modality() for size in (None, 10)]
    assert [len(kind.make_processor(splits, "longconv", 2).tokenize("abcdef")) for kind in tokenizers] == [1, 5]
    assert "max_vocab_size" in recipe().keys() - recipe(tokenizer_name="someone/tokenizer").keys()
    with pytest.raises(ValueError, match="--max_vocab_size needs --tokenizer_name words"):
        Classification(tokenizer_name="bytes", max_vocab_size=10).modality().check_options()
