import itertools
import shutil
from pathlib import Path

import numpy
import pytest
from PIL import Image
from sklearn.ensemble import HistGradientBoostingClassifier

from hf_longconv.cli import main
from hf_longconv.data.lra import listops, pathfinder, pathfinder_balance, pathfinder_drawing, retrieval
from support.lra import generate, write_retrieval
from support.scripts import splits_of

REAL_LISTOPS = Path(__file__).parents[3] / "shared" / "data" / "listops"


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.skipif(not REAL_LISTOPS.exists(), reason="needs ListOps rows with their published labels")
def test_evaluator_agrees_with_the_real_labels():
    examples = [example for path in REAL_LISTOPS.glob("*.tsv") for example in listops.read(path)]
    assert len(examples) == 10_001
    assert [[str(listops.evaluate(example.content[0]))] for example in examples] == [row.labels for row in examples]


@pytest.mark.parametrize(
    ("source", "value"), [("[MED 1 2 ]", 1), ("[SM 9 [MAX 2 4 ] 8 ]", 1), ("( ( ( [MIN 7 ) 3 ) ] )", 3)]
)
def test_evaluator(source, value):
    assert listops.evaluate(source) == value


def test_generated_listops_has_the_releases_format(tmp_path):
    generate("listops", tmp_path / "lra_release" / "lra_release", examples=12)
    assert next(tmp_path.rglob("basic_val.tsv")).read_bytes().startswith(b"Source\tTarget\r\n( ( (")
    splits = splits_of("listops", data_dir=tmp_path)
    assert splits.is_generated
    assert {name: len(rows) for name, rows in splits.data.items()} == {"train": 10, "validation": 1, "test": 1}
    tokenizer = listops.listops_tokenizer()
    for row in splits.data["train"]:
        ids = tokenizer(row["texts"][0])["input_ids"]
        assert 500 <= len(ids) <= 2000
        assert row["labels"] == [str(listops.evaluate(" ".join(tokenizer.convert_ids_to_tokens(ids))))]


@pytest.mark.parametrize("task", ["listops", "pathfinder"])
def test_generators_are_seeded_and_overwrite_nothing(tmp_path, task, capsys):
    for name, seed in {"a": 0, "b": 0, "c": 1}.items():
        generate(task, tmp_path / name, seed=seed)
    assert main(["generate-data", task, "--output_dir", str(tmp_path / "a"), "--seed", "1"]) == 1
    assert "Nothing was overwritten" in capsys.readouterr().err
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")


def test_impossible_lengths_are_refused(tmp_path):
    with pytest.raises(ValueError, match="only 10 distinct"):
        listops.generate(tmp_path, [20, 1, 1], range(1, 2), seed=0)


def drawn(count, size=32, dashes=14):
    return list(itertools.islice(pathfinder_drawing.drawings(size, dashes, seed=0), count))


@pytest.mark.parametrize(
    ("size", "dashes", "step"), [(32, 2, 4), (32, 14, 4), (64, 9, 7), (128, 14, 10), (256, 14, 11)]
)
def test_a_drawing_shows_two_unbroken_paths_whose_ends_hold_the_dots(size, dashes, step):
    drawings = drawn(30, size, dashes)
    assert {drawing.is_connected for drawing in drawings} == {False, True}
    for pixels, is_connected, dots, paths in drawings:
        assert pixels.shape == (size, size)
        assert paths.shape == (2, dashes, 2, 2)
        assert (abs(numpy.linalg.norm(numpy.diff(paths.mean(2), axis=1), axis=2) - step) < 0.5 * step).all()
        assert (pixels[tuple(paths.reshape(-1, 2).T)] > 0).all()
        assert (pixels[tuple(dots.T)] == 255).all()
        ends = [(*path[0, 0], *path[-1, 1]) for path in paths]
        swapped = [(*first[:2], *second[2:]) for first, second in (ends, ends[::-1])]
        assert tuple(dots.ravel()) in (ends if is_connected else swapped)


@pytest.mark.parametrize("size", [32, 128])
def test_there_are_distractors_and_the_dots_are_found_among_them(size):
    drawings = drawn(40, size)
    astray = found = 0
    for pixels, _, dots, paths in drawings:
        gaps = numpy.linalg.norm(numpy.argwhere(pixels > 100)[:, None] - paths.reshape(-1, 2), axis=2).min(1)
        astray += (gaps > 2.5 + size / 64).any()
        found += (numpy.linalg.norm(dots[:, None] - pathfinder.find_dots(pixels), axis=2).min(1) < 1 + size / 40).all()
    assert min(astray, found) >= 36


@pytest.mark.parametrize("dashes", [6, 14])
def test_the_distance_between_the_dots_tells_nothing(dashes, monkeypatch):
    def best_guess():
        """The accuracy of the best rule on the distance, even one that is fitted to these very images."""
        drawings = drawn(3000, dashes=dashes)
        distances = [int(numpy.linalg.norm(x.dots[0] - x.dots[1]) / 1.5) for x in drawings]
        surplus = numpy.bincount(distances, [2 * x.is_connected - 1 for x in drawings])
        return 0.5 + abs(surplus).sum() / 2 / len(drawings)

    assert best_guess() < 0.535
    if dashes == 6:  # the check can fail
        monkeypatch.setattr(pathfinder_balance, "_GREATEST_SURPLUS", 10**9)
        monkeypatch.setattr(pathfinder_balance, "_FEWEST_DASHES", 15)
        assert best_guess() > 0.56


def ends_of(drawing):
    """Where the dots are, and the angles between the line that joins them and the dashes that they are on."""
    dots, dashes = (drawing.dots - len(drawing.pixels) / 2) @ [1, 1j], drawing.paths[:, [0, -1]].reshape(4, 2, 2)
    inner = numpy.array([next(b for x in dashes for a, b in (x, x[::-1]) if (a == dot).all()) for dot in drawing.dots])
    one, two = numpy.angle((inner - drawing.dots) @ [1, 1j] * (dots[::-1] - dots).conj())
    return [
        abs(dots[0] - dots[1]),
        *abs(dots),
        *drawing.dots.ravel(),
        *numpy.abs([one, two, one + two, one - two]),
        one,
        two,
    ]


def accuracy_from_the_ends(size, count):
    drawings = drawn(count, size)
    clues, labels, fitted = [ends_of(x) for x in drawings], [x.is_connected for x in drawings], count * 3 // 4
    trees = HistGradientBoostingClassifier(random_state=0).fit(clues[:fitted], labels[:fitted])
    return trees.score(clues[fitted:], labels[fitted:])


@pytest.mark.parametrize(("size", "unbalanced"), [(32, 0.58), pytest.param(128, 0.8, marks=pytest.mark.costly)])
def test_the_ends_of_the_paths_tell_a_fitted_classifier_next_to_nothing(size, unbalanced, monkeypatch):
    assert accuracy_from_the_ends(size, 8000) < 0.55
    monkeypatch.setattr(pathfinder_balance, "_FEWEST_DASHES", 15)
    assert accuracy_from_the_ends(size, 3000) > unbalanced  # the check can fail


def test_paths_of_several_lengths_are_written_and_mixed(tmp_path):
    command = ["generate-data", "pathfinder", f"--output_dir={tmp_path}", "--examples=10", "--dashes"]
    assert main([*command, "6", "9"]) == 0
    assert main([*command, "3", "9"]) == 1
    assert {path.name for path in tmp_path.glob("*/*")} == {"curv_baseline", "curv_contour_length_9"}
    splits = splits_of("pathfinder", data_dir=tmp_path, image_size=16, drawn_size=32, dashes=[9, 6])
    assert splits.description == "pathfinder32 with 6 or 9 dashes, resized to 16 pixels a side"
    alone = [splits_of("pathfinder", data_dir=tmp_path, image_size=32, dashes=[count]).data for count in (6, 9)]
    for split, size in {"train": 16, "validation": 2, "test": 2}.items():  # or one stage would train on another's test
        assert splits.data[split]["image"][:] == [image for data in alone for image in data[split]["image"]]
        assert len(splits.data[split]) == size
    with pytest.raises(FileNotFoundError, match="curv_contour_length_14"):
        splits_of("pathfinder", data_dir=tmp_path, image_size=32)


def test_a_long_row_gives_its_longest_subexpression_with_the_value_of_that(tmp_path):
    path = tmp_path / "rows.tsv"
    path.write_text("Source\tTarget\n[MIN 1 [MAX 2 3 ] [SM 9 [MED 4 ] 5 ] ]\t1\n[MAX 0 7 ]\t7\n")
    rows = {most: [(*row.content, *row.labels) for row in listops.read(path, most_tokens=most)] for most in (6, 13)}
    assert rows == {
        6: [("[MAX 2 3 ]", "3"), ("[MAX 0 7 ]", "7")],
        13: [("[SM 9 [MED 4 ] 5 ]", "8"), ("[MAX 0 7 ]", "7")],
    }
    for source in ("1 2 ] 3", "[MAX [SM ] 1 ]", "1 2 3 4"):
        path.write_text(f"Source\tTarget\n{source}\t1\n")
        with pytest.raises(ValueError, match="line 2"):
            next(listops.read(path, most_tokens=3))


def test_pathfinder_skips_counts_and_reports_unreadable_images(tmp_path):
    generate("pathfinder", tmp_path, examples=22)
    source = {"task": "pathfinder", "data_dir": tmp_path / "pathfinder32" / "curv_contour_length_14", "image_size": 32}
    assert splits_of(**source).skipped_images == 0
    next(tmp_path.rglob("sample_3.png")).write_bytes(b"")
    next(tmp_path.rglob("sample_4.png")).unlink()
    for _ in ("read", "cached"):
        with pytest.warns(UserWarning, match=r"2 of 22 images.*sample_3\.png"):
            splits = splits_of(**source)
        assert splits.skipped_images == 2
    assert [len(rows) for rows in splits.data.values()] == [16, 2, 2]
    assert len({row["image"] for rows in splits.data.values() for row in rows}) == 20
    assert Image.open(next(tmp_path.rglob("sample_0.png"))).mode == "L"


def test_retrieval_cuts_texts_and_reads_a_row_at_a_time(tmp_path):
    write_retrieval(tmp_path, rows=2, text='"é' * 20_000)
    path = tmp_path / "tsv_data" / retrieval.FILES["train"]
    path.write_bytes(path.read_bytes() + b"1.0\tcut short")
    rows = retrieval.read(path)
    for label in "01":
        row = next(rows)
        assert (row.labels, row.content[1].encode()) == ([label], ('"é' * 20_000).encode()[:4000])
    with pytest.raises(ValueError, match="line 3 has 2 fields"):
        next(rows)


def test_a_copy_is_harmless_and_a_missing_or_differing_file_is_named(tmp_path):
    write_retrieval(tmp_path / "one")
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    assert len(splits_of("retrieval", data_dir=tmp_path).data) == 3
    (tmp_path / "two" / "tsv_data" / "new_aan_pairs.train.tsv").write_text("1\ta\tb\tother\ttexts")
    with pytest.raises(ValueError, match=r"train\.tsv more than once"):
        splits_of("retrieval", data_dir=tmp_path)
    (tmp_path / "one" / "tsv_data" / "new_aan_pairs.eval.tsv").unlink()
    with pytest.raises(FileNotFoundError, match=r"new_aan_pairs\.eval\.tsv"):
        splits_of("retrieval", data_dir=tmp_path / "one")
    with pytest.raises(FileNotFoundError, match="pathfinder128/curv_contour_length_14"):
        splits_of("pathfinder", data_dir=tmp_path, image_size=128)
