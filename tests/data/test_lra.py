import shutil
from pathlib import Path

import numpy
import pytest
from PIL import Image

from hf_longconv.cli import main
from hf_longconv.data.lra import listops, pathfinder_drawing, retrieval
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


@pytest.mark.parametrize("size", [32, 64, 128, 256])
@pytest.mark.parametrize("connected", [False, True])
def test_following_the_dashes_from_one_dot_reaches_the_other_only_if_connected(size, connected):
    for seed in range(5):
        paths, dots = pathfinder_drawing.arrange(numpy.random.default_rng(seed), size, connected)
        corners = numpy.concatenate(paths)
        reach = 1.1 * numpy.linalg.norm(corners[1] - corners[0])
        reached = dots[0][None]
        for _ in range(20):
            reached = corners[(numpy.linalg.norm(corners[:, None] - reached, axis=2) < reach).any(1)]
        assert (reached == dots[1]).all(1).any() == connected
        image = pathfinder_drawing.draw(numpy.random.default_rng(seed), size, connected)
        assert image.size == (size, size)
        assert all(image.getpixel(tuple((dot * size).astype(int).tolist())) > 200 for dot in dots)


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
