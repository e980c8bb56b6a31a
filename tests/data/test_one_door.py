"""Every task's reader takes the same messy tables, and finds the same files."""

import gzip
import shutil

import numpy
import pytest

from hf_longconv.data.cells import as_number
from hf_longconv.data.series.csv_series import SeriesSource, read_series
from hf_longconv.data.series.fmri import RunSource, read_splits
from hf_longconv.data.signals.stored import unpack_signal
from hf_longconv.data.tables import read_table
from hf_longconv.data.walking import walk
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.tagging.options import Tagging
from support.files import workbook, zipped

VALUES = numpy.random.default_rng(0).normal(1000, 900, (40, 4)).round(2)
NAMES = ["label", "s1", "s2", "s3", "s4"]


def table(delimiter=",", number="{:.2f}".format, values=VALUES):
    rows = [[str(row % 2), *map(number, cells)] for row, cells in enumerate(values)]
    return "".join(delimiter.join(row) + "\n" for row in [NAMES, *rows])


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TABLES = {
    "clean": table(),
    "tabs": table("\t"),
    "bars": table("|"),
    "german": table(";", german),
    "quoted decimal commas": table(",", lambda value: f'"{german(value)}"'),
    "thousands": table(",", '"{:,.2f}"'.format),
    "swiss": table(";", lambda value: f"{value:,.2f}".replace(",", "'").replace("-", "\u2212")),
    "spaces after commas": table(", "),
    "trailing commas": table().replace("\n", ",\n"),
    "blank lines": "\n" + table().replace("\n", "\n\n"),
    "title": "Readings, 2024\n\n" + table(";"),
    "excel's hint": "sep=;\n" + table(";"),
    "comments": "# a setting, of; the logger\n" * 70 + table(),
    "commented header": "# by numpy\n# " + table(),
    "joined": table(values=VALUES[:20]) + table(values=VALUES[20:]),
    "mark": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "old mac": table().replace("\n", "\r"),
    "gzip": gzip.compress(table().encode()),
    "zip": zipped({"a.csv": table()}),
    "workbook": workbook(data=[NAMES, *([row % 2, *cells] for row, cells in enumerate(VALUES.tolist()))]),
}


def as_signals(path, **flags):
    examples = Classification(task="signal", train_file=str(path), **flags).modality().reader.read_split(path, "train")
    return numpy.array([unpack_signal(example.content)[0][:, 0] for example in examples])


def as_series(path, **flags):
    return read_series(SeriesSource(str(path), target_column_names=NAMES[1:], **flags), 1).values


def as_texts(path):  # as classifiers of texts and images, and language models, read tables
    return numpy.array([list(map(as_number, row.values)) for row in read_table(path, NAMES[1:])])


def as_recording(path, **flags):
    (recording,) = Tagging(**flags).signal_file(path).recordings()
    return recording.inputs


def as_run(path):
    (run,) = read_splits(RunSource(test_file=str(path), sampling_interval=1, label_column_name="label"), True)["test"]
    return run.values * VALUES.std(0) + VALUES.mean(0)


@pytest.mark.filterwarnings("ignore:.*even steps")
@pytest.mark.parametrize("read", [as_signals, as_series, as_texts, as_run, as_recording])
@pytest.mark.parametrize("form", TABLES)
def test_a_messy_table_reads_as_the_clean_one(tmp_path, form, read):
    content = TABLES[form]
    (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    numpy.testing.assert_allclose(read(path), VALUES, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*even steps")
@pytest.mark.parametrize("read", [as_signals, as_series, as_recording])
def test_a_comma_before_three_digits_needs_the_flag_or_another_cell(tmp_path, read):
    whole, path = abs(VALUES).round(), tmp_path / "table.csv"
    path.write_text(text := table(",", '"{:,.0f}"'.format, whole))
    with pytest.raises(ValueError, match="decimals or thousands; pass `--decimal"):
        read(path)
    assert read(path, decimal=".").tolist() == whole.tolist()
    path.write_text(text + "0,1,2,3,0.5\n")  # far below the rows that show the layout
    assert read(path)[:-1].tolist() == whole.tolist()


@pytest.mark.parametrize("archive", [None, "zip", "gztar"])
def test_folders_and_archives_hold_the_same_files(tmp_path, archive):
    names = ["a/deep/1.txt", "b/2.txt", "top.txt"]
    for name in [*names, ".git/3.txt", "b/.4.txt", "__MACOSX/5.txt"]:
        (file := tmp_path / "all" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(name)
    root = type(tmp_path)(
        shutil.make_archive(tmp_path / "packed", archive, tmp_path / "all") if archive else file.parents[1]
    )
    assert sorted((str(member.name), member.unpacked().read().decode()) for member in walk(root)) == [
        (x, x) for x in names
    ]


def test_links_are_followed_but_not_in_a_circle(tmp_path):
    for name in ("root", "elsewhere"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "1.txt").touch()
    (tmp_path / "root/linked").symlink_to("../elsewhere")
    (tmp_path / "elsewhere/back").symlink_to("../root")
    assert [str(member.name) for member in walk(tmp_path / "root")] == ["1.txt", "linked/1.txt"]
