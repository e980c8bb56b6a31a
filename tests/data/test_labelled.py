import gzip
import io
import shutil
import struct

import numpy
import pandas
import pytest
from datasets import Dataset
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image

from hf_longconv.data.examples import label_names
from hf_longconv.data.labels import MULTIPLE, REGRESSION, SINGLE, infer_labels
from hf_longconv.data.splits import draw_held_out
from support.lra import pictures, publish
from support.scripts import splits_of


def everything(splits):
    return [row for name in ("train", "validation") for row in splits.data[name]]


def pixels_by_label(splits):
    return {
        row["labels"][0]: numpy.asarray(Image.open(io.BytesIO(row["image"]))).tolist() for row in everything(splits)
    }


@pytest.mark.parametrize("form", ["folders", "archive", "cifar", "idx", "hub"])
def test_image_formats_give_the_same_pixels(tmp_path, form, repo_id):
    images, source = pictures(3), {"data_dir": tmp_path}
    if form == "cifar":
        for label, image in enumerate(images):
            (tmp_path / f"data_batch_{label}.bin").write_bytes(bytes([label]) + image.transpose(2, 0, 1).tobytes())
    elif form == "idx":
        images = images[..., 0]
        (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(
            gzip.compress(struct.pack(">4I", 2051, 3, 32, 32) + images.tobytes())
        )
        (tmp_path / "train-labels-idx1-ubyte.gz").write_bytes(
            gzip.compress(struct.pack(">2I", 2049, 3) + bytes(range(3)))
        )
    elif form == "hub":
        publish(repo_id, "Image", images, names=["0", "1", "2"])
        source = {"dataset_name": repo_id}
    else:
        for label, image in enumerate(images):
            (tmp_path / f"train/{label}").mkdir(parents=True)
            Image.fromarray(image).save(tmp_path / f"train/{label}/a.PNG")
            (tmp_path / f"train/{label}/._a.PNG").write_bytes(b"left by a Mac")
        if form == "archive":
            shutil.make_archive(tmp_path / "train", "gztar", tmp_path, "train")
            shutil.rmtree(tmp_path / "train")
    splits = splits_of("image", **source)
    assert pixels_by_label(splits) == {str(label): image.tolist() for label, image in enumerate(images)}
    assert splits.skipped_images == 0


def test_imdbs_own_folders(tmp_path):
    for name in ("pos", "neg", "unsup"):
        (tmp_path / "train" / name).mkdir(parents=True)
        (tmp_path / "train" / name / "0.txt").write_text(f"A {name} review")
    (tmp_path / "train" / "urls_pos.txt").write_text("not a review")
    rows = everything(splits_of(data_dir=tmp_path))
    assert sorted((*row["labels"], *row["texts"]) for row in rows) == [("neg", "A neg review"), ("pos", "A pos review")]


@pytest.mark.parametrize("is_archive", [False, True])
@pytest.mark.parametrize(("name", "asked", "meant"), [("0.png", "text", "image"), ("0.txt", "image", "text")])
def test_class_folders_of_the_other_kind_name_the_flag(tmp_path, name, asked, meant, is_archive):
    (tmp_path / "all" / "cat").mkdir(parents=True)
    (tmp_path / "all" / "cat" / name).write_text("never opened")
    path = shutil.make_archive(tmp_path / "all", "gztar", tmp_path / "all") if is_archive else tmp_path / "all"
    with pytest.raises(ValueError, match=f"pass --task {meant}"):
        splits_of(asked, train_file=path)


def test_validation_is_a_seeded_sample_and_a_changed_file_is_read_again(tmp_path):
    path = tmp_path / "sorted.csv"
    for word in ("old", "new"):
        path.write_text("text,label\n" + "".join(f"{word} {row},{row // 50}.0\n" for row in range(100)))
        splits = splits_of(train_file=path)
        assert sorted(row["texts"][0] for row in everything(splits)) == sorted(f"{word} {row}" for row in range(100))
    assert {row["labels"][0] for row in splits.data["validation"]} == {"0", "1"}
    assert splits.data["validation"][:] == splits_of(train_file=path).data["validation"][:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("text,label\na,1\nb,", "line 3 has no label"),
        ('{"text": null, "label": 1}', "line 1 has no text"),
        ('{"text": NaN, "label": 1}', "line 1 has no text"),
        ('{"text": "\\ud83d", "label": 1}', "line 1 has half"),
        ("text,label", "no examples"),
    ],
)
def test_a_bad_row_is_named(tmp_path, content, message):
    (tmp_path / "rows").write_text(content)
    with pytest.raises(ValueError, match=message):
        splits_of(train_file=tmp_path / "rows")


@pytest.mark.parametrize(
    ("rows", "asked", "problem_type", "targets"),
    [
        ([["10"], ["9"]], None, SINGLE, [1, 0]),
        ([["b", "a"], []], None, MULTIPLE, [[1, 1], [0, 0]]),
        ([["1", "0", "0"], ["0", "1", "1"]], None, MULTIPLE, [[1, 0, 0], [0, 1, 1]]),
        ([["1.5"], ["-2,25"]], REGRESSION, REGRESSION, [1.5, -2.25]),
    ],
)
@pytest.mark.filterwarnings("ignore:classes with only one")
def test_labels_become_targets(rows, asked, problem_type, targets):
    labels = infer_labels({"train": rows}, asked, None)
    assert (labels.problem_type, labels.targets(rows).tolist()) == (problem_type, targets)


@pytest.mark.parametrize(
    ("train", "test", "asked", "message"),
    [
        (["a"], ["a"], None, "two classes"),
        (["Good", "good"], [], None, "letter case"),
        (["a", "b"], ["c"], None, "'c' occurs only in held-out"),
        (["0.5", "1"], [], None, "--problem_type"),
        (["0", "1", "#DIV/0!"], [], None, "'#DIV/0!' is a label among numbers"),
        (["1,234"], [], REGRESSION, "thousands"),
    ],
)
def test_doubtful_labels_are_refused(train, test, asked, message):
    with pytest.raises(ValueError, match=message):
        infer_labels({"train": [[name] for name in train], "test": [[name] for name in test]}, asked, None)


def test_a_lone_label_warns():
    with pytest.warns(UserWarning, match="one training example.*'Total'"):
        infer_labels({"train": [["a"], ["a"], ["b"], ["b"], ["Total"]]}, None, None)


def test_a_whole_number_has_one_name_and_other_names_are_kept():
    assert label_names([1, 1.0, " 1.00", "1,0", "1.0E+00"], "here") == ["1"] * 5
    assert label_names("['a', 'b']", "here") == ["a", "b"]
    assert label_names(["007", "1E5", "1,000", "1.10"], "here") == ["007", "1E5", "1,000", "1.10"]


def test_splits_are_never_merged_or_taken_for_classes(tmp_path):
    for name in ("data/train/a", "data/train/b", "data/Test/a"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "0.txt").write_text(name)
    assert splits_of(data_dir=tmp_path / "data").data["test"]["texts"][:] == [["data/Test/a"]]
    for path in (tmp_path / "data", shutil.make_archive(tmp_path / "all", "gztar", tmp_path / "data")):
        with pytest.raises(ValueError, match="--data_dir"):
            splits_of(train_file=path)


@pytest.mark.parametrize(
    ("lists", "names"),
    [
        ([["sport", "it's, news"], [], [f"label {n}" for n in range(30)]], None),
        ([[0, 1, 1], [1, 0, 0]], [["0", "1", "1"], ["1", "0", "0"]]),
        ([[0.0, 1.0], [1.0, 0.0]], [["0", "1"], ["1", "0"]]),
        ([[False, True], [True, False]], [["0", "1"], ["1", "0"]]),
        ([[3, 12], [7]], [["3", "12"], ["7"]]),
    ],
)
def test_lists_read_as_they_were_before_datasets_or_pandas_wrote_them(tmp_path, lists, names):
    columns = {"text": ["a"] * len(lists), "label": lists}
    Dataset.from_dict(columns).to_csv(tmp_path / "datasets.csv")
    pandas.DataFrame(columns).to_csv(tmp_path / "pandas.csv")
    pandas.DataFrame(columns | {"label": [list(numpy.array(row)) for row in lists]}).to_csv(tmp_path / "scalars.csv")
    for path in tmp_path.iterdir():
        assert splits_of(test_file=path).data["test"]["labels"][:] == (names or lists)


def test_brackets_alone_make_no_list():
    for name in ("[deleted]", "[0, 5)", "(0, 5)", "[not sure]", "[1-5]"):
        assert label_names(name, "here") == [name]
    assert label_names('c("a", "b")', "here") == label_names("('a', 'b')", "here") == ["a", "b"]
    with pytest.raises(ValueError, match="cut short"):
        label_names(str(numpy.zeros(2000, int)), "here")


@pytest.mark.parametrize(("odd", "message"), [("news|sport", "read as one class"), ("NA", "missing label")])
def test_a_class_that_may_be_none_warns(odd, message):
    with pytest.warns(UserWarning, match=message):
        infer_labels({"train": [["news"], ["sport"], [odd]] * 2}, None, None)


@example(list("aabbccddeeffgghh"), 50)  # the plain draw takes both examples of a class
@given(st.lists(st.sampled_from("aaabbbcde"), min_size=6, max_size=30), st.sampled_from([1, 10, 50]))
def test_the_draw_leaves_every_class_in_training_and_is_otherwise_the_plain_one(labels, percentage):
    kept, held = draw_held_out(len(labels), percentage, labels)
    assert held
    assert sorted(kept + held) == list(range(len(labels)))
    assert {labels[index] for index in kept} == set(labels)
    plain = draw_held_out(len(labels), percentage)
    assert ((kept, held) == plain) == ({labels[index] for index in plain[0]} == set(labels))
    assert len(held) == max(1, len(plain[1]) - len(set(labels) - {labels[index] for index in plain[0]}))
