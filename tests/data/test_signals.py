import gzip
import json
import shutil
import warnings
from types import SimpleNamespace

import datasets
import numpy
import pandas
import pyarrow
import pytest
import soundfile
from pyarrow import parquet

from hf_longconv.data.signals.stored import unpack_signal
from hf_longconv.modalities.signal import model_samples
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.classification.recognition import implied_flags
from support.scripts import splits_of

NAN = numpy.nan
SIGNALS = numpy.random.default_rng(0).normal(size=(6, 12, 3)).round(3)  # (examples, samples, channels)
LABELS = ["1", "2"] * 3


def read(path, **flags):
    modality = Classification(task="signal", train_file=str(path), **flags).modality()
    examples = list(modality.reader.read_split(path, "train"))
    return [unpack_signal(x.content)[0] for x in examples], [label for x in examples for label in x.labels]


def task_for(**flags):
    options = SimpleNamespace(**vars(Classification()) | flags, output_dir="unused", max_steps=0)
    return implied_flags(options, flags)["task"]


def assert_reads(path, signals, labels=LABELS, **flags):
    assert task_for(train_file=path, **flags) == "signal"
    found, found_labels = read(path, **flags)
    assert found_labels == labels
    for actual, expected in zip(found, signals, strict=True):
        numpy.testing.assert_array_equal(actual, numpy.float32(expected).reshape(len(expected), -1))


def tone(rate, channels=1):
    return 0.5 * numpy.sin(2 * numpy.pi * 300 * numpy.arange(rate // 10) / rate)[:, None].repeat(channels, 1)


def write_sounds(folder, formats):
    for index, (suffix, rate, channels, depth) in enumerate(formats):
        (path := folder / "ab"[index % 2] / f"{index}{suffix}").parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, tone(rate, channels), rate, depth)
    return folder


def test_ts_with_gaps_and_unequal_lengths(tmp_path):
    text = "# note\n@problemName x\n@CLASSLABEL true a b\n@data\n1,?,3:4,5,NaN:a\n\n1,2,?:6:b\n"
    (path := tmp_path / "X.TS.gz").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")))
    assert_reads(path, [[[1, 4], [NAN, 5], [3, NAN]], [[1, 6], [2, NAN]]], ["a", "b"])


@pytest.mark.parametrize("times", [["9", "10", "11"], [f"2020-01-01 00:0{n}:00" for n in range(3)]])
def test_ts_channels_are_aligned_by_their_times(tmp_path, times):
    row = "({1},2),({0},1):({1},5),({2},?),:7".format(*times).replace("?),", "6)")
    (path := tmp_path / "x.ts").write_text(f"@timeStamps true\n@targetLabel true\n@data\n{row}\n")
    assert_reads(path, [[[1, NAN], [2, 5], [NAN, 6]]], ["7"])


@pytest.mark.parametrize(("name", "delimiter"), [("x.tsv", "\t"), ("x.csv", ","), ("x.txt", "  ")])
def test_ucr_has_the_label_first_and_pads_with_nan(tmp_path, name, delimiter):
    rows = numpy.c_[numpy.float64(LABELS), SIGNALS[..., 0]]
    rows[0, 4:] = NAN
    numpy.savetxt(tmp_path / name, rows, delimiter=delimiter)
    assert_reads(tmp_path / name, [SIGNALS[0, :3, 0], *SIGNALS[1:, :, 0]])


def test_a_headerless_label_may_be_last(tmp_path):
    numpy.savetxt(path := tmp_path / "x.csv", numpy.c_[SIGNALS[..., 0], numpy.float64(LABELS)], delimiter=",")
    assert_reads(path, SIGNALS[..., 0])


def test_rows_of_any_length(tmp_path):
    signals = [[0.5] * (5 + row) for row in range(40)]
    (path := tmp_path / "x.tsv").write_text("".join("\t".join(map(str, ["a", *row])) + "\n" for row in signals))
    assert_reads(path, signals, ["a"] * 40)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_a_wide_tables_samples_are_its_numbered_columns(tmp_path, style):
    table = pandas.DataFrame({f"{axis}_{t}": SIGNALS[:, t, c] for c, axis in enumerate("xyz") for t in range(12)})
    table = table.sort_index(axis=1).assign(Label=LABELS, patient_id=7, site="north", age=50)
    table.to_csv(path := tmp_path / "x.csv", **style)
    with pytest.warns(UserWarning, match="and not 'age'$"):
        assert_reads(path, SIGNALS)


def test_named_columns_keep_the_training_tables_order(tmp_path):
    table = pandas.DataFrame(SIGNALS[:, :4, 0], columns=["jan", "feb", "mar", "apr"]).assign(id=3, label=LABELS)
    table.to_csv(tmp_path / "train.csv")
    table.iloc[:, ::-1].to_csv(tmp_path / "test.csv")
    rows = splits_of("signal", data_dir=tmp_path).data["test"]
    assert [unpack_signal(x)[0].tolist() for x in rows["signal"]] == numpy.float32(SIGNALS[:, :4, :1]).tolist()


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "csv"])
@pytest.mark.parametrize("form", ["time_first", "time_last", "columns"])
def test_lists(tmp_path, suffix, form):
    signals = [signal[: 2 + index] for index, signal in enumerate(SIGNALS)]
    columns = {"values": [(x if form == "time_first" else x.T).tolist() for x in signals]}
    if form == "columns":
        columns = {name: [x[:, c % 3].tolist() for x in signals] for c, name in enumerate(["x", "y", "z", "time"])}
    table, path = pandas.DataFrame(columns | {"label": LABELS}), tmp_path / f"x.{suffix}"
    if suffix == "jsonl":
        table.to_json(path, orient="records", lines=True)
    else:
        getattr(table, f"to_{suffix}")(path)
    assert_reads(path, signals)


def test_arrays_say_which_axis_is_time(tmp_path):
    numpy.savez(path := tmp_path / "x.npz", X=SIGNALS.swapaxes(1, 2), y=numpy.eye(3)[[1, 2] * 3])
    with pytest.warns(UserWarning, match="last axis is read as time, which gives 3 channels of 12 samples"):
        assert_reads(path, SIGNALS)
    assert_reads(path, SIGNALS.swapaxes(1, 2), time_axis="first")


def test_one_npz_may_hold_the_splits(tmp_path):
    path, signals = tmp_path / "x.npz", SIGNALS[..., 0]
    numpy.savez(path, x_train=signals[:4], y_train=LABELS[:4], test_X=signals[4:], test_y=[b"p", b"q"])
    data = splits_of("signal", train_file=path).data
    assert (len(data["train"]) + len(data["validation"]), data["test"]["labels"][:]) == (4, [["p"], ["q"]])


@pytest.mark.parametrize("archive", [None, "zip", "gztar"])
def test_sound_is_brought_to_the_commonest_rate_in_mono(tmp_path, archive):
    formats = [(".wav", 8000, 1, "PCM_U8"), (".FLAC", 8000, 2, "PCM_24"), (".WAV", 44100, 2, "FLOAT")]
    path = write_sounds(tmp_path / "all", formats)
    (path / "a" / "broken.wav").write_text("no sound")
    path = shutil.make_archive(path, archive, tmp_path, "all") if archive else path
    assert task_for(train_file=path) == "signal"
    with pytest.warns(UserWarning, match="1 of 4 signals are unreadable"):
        rows = splits_of("signal", train_file=path, validation_file=path).data["train"]
    extractor = Classification(task="signal").modality().fit_extractor(rows)
    assert (extractor.sampling_rate, extractor.num_channels, extractor.scale_each) == (8000, 1, True)
    for content in rows["signal"]:
        numpy.testing.assert_allclose(model_samples(extractor, content)[50:-50], tone(8000)[50:-50], atol=0.01)


@pytest.mark.parametrize(("counts", "kept"), [([4, 4], 4), ([4, 3], 1), ([2, 2], 1)])
def test_only_an_array_of_microphones_keeps_its_channels(tmp_path, counts, kept):
    path = write_sounds(tmp_path, [(".wav", 8000, count, "PCM_16") for count in counts])
    rows = splits_of("signal", train_file=path, validation_file=path).data["train"]
    extractor = Classification(task="signal", sampling_rate=4000).modality().fit_extractor(rows)
    assert model_samples(extractor, rows[0]["signal"]).shape == (400, kept)


def test_a_tables_sound_is_read_again_when_it_changes(tmp_path):
    (path := tmp_path / "x.csv").write_text("file,label\na/0.wav,a\nb\\1.wav,b\n")
    for rate in (8000, 16000):
        write_sounds(tmp_path, [(".wav", rate, 1, "PCM_16")] * 2)
        rows = splits_of(task_for(train_file=path), train_file=path, validation_file=path).data["train"]
        assert [unpack_signal(content)[1] for content in rows["signal"]] == [rate, rate]


def test_the_hubs_audio_column(tmp_path):
    files = sorted(write_sounds(tmp_path, [(".flac", 8000, 1, "PCM_16")] * 4).rglob("*.flac"))
    features = datasets.Features(audio=datasets.Audio(), label=datasets.ClassLabel(names=["no", "yes"]))
    rows = {"audio": [{"bytes": file.read_bytes(), "path": None} for file in files], "label": [0, 1, 0, 1]}
    (folder := tmp_path / "set").mkdir()
    parquet.write_table(pyarrow.table(rows, features.arrow_schema), folder / "train.parquet")
    assert task_for(dataset_name=str(folder)) == "signal"
    splits = splits_of("signal", dataset_name=str(folder))
    samples, rate = unpack_signal(splits.data["train"][0]["signal"])
    assert (rate, splits.class_names) == (8000, ["no", "yes"])
    numpy.testing.assert_allclose(samples, tone(8000), atol=1e-4)


@pytest.mark.skipif(datasets.config.TORCHCODEC_AVAILABLE, reason="`datasets` can load them")
def test_loose_sound_on_the_hub_names_what_it_needs(tmp_path):
    write_sounds(tmp_path / "train", [(".wav", 8000, 1, "PCM_16")] * 2)
    with pytest.raises(ValueError, match="only with torchcodec"):
        task_for(dataset_name=str(tmp_path))


def test_what_was_read_as_text_stays_text(tmp_path):
    row = {"label": "a", "embedding": [0.1, 0.2]}
    (path := tmp_path / "x.jsonl").write_text(json.dumps(row | {"Text": "a word"}))
    assert task_for(train_file=path) == "text"
    path.write_text(json.dumps(row | {"review": "a word"}))
    assert task_for(train_file=path) == "signal"
    for flag in ("text_column_name", "tokenizer_name", "text_pair_column_name"):
        assert task_for(train_file=path, **{flag: "review"}) == "text"


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("x.ts", "let x = 1\n", "no .ts file of time series"),
        ("x.ts", "@classLabel false\n@data\n1,2\n", "has no labels"),
        ("x.ts", "@classLabel true a\n@data\n1:2:a\n1:a\n", "line 4 has 2 parts"),
        ("x.ts", "@classLabel true a\n@data\n1,2:c\n", "does not list"),
        ("x.ts", "@classLabel true a\n@data\n1,inf:a\n", "infinite"),
        ("x.ts", "@classLabel true a\n@data\n?,?:a\n", "has no samples"),
        ("x.csv", "label,t1,t2,t3,t4\na,1,2,3,4\nb,1,oops,3,4\n", "line 3 has 'oops' where a number"),
        ("x.csv", "label,t1,t2,t3,t4\na,1,2,3,4\nb,1,2\n", "line 3 has 3 fields"),
        ("x.csv", "kind,t1,t2,t3,t4\na,1,2,3,4\n", "no column named 'label'"),
        ("x.csv", "label,text\na,b\n", "no column of sound"),
        ("x.csv", "label,path\na,gone.wav\n", "gone.wav, which does not exist"),
        ("x.mat", "1,2,3,4,5\n", "no known kind of file"),
        ("x.npz", "not a zip", "truncated or damaged"),
        ("x.npz", {"X": numpy.array([[1], [1, 2]], object), "y": [0, 1]}, "pickled objects"),
        ("x.npz", {"X": numpy.ones((2, 5, 5)), "y": [0, 1]}, "pass --time_axis"),
        ("x.npz", {"X": numpy.ones((2, 5)), "y": [0]}, "2 signals, and labels"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, name, content, problem):
    path = tmp_path / name
    numpy.savez(path, **content) if isinstance(content, dict) else path.write_text(content)
    with pytest.raises((ValueError, FileNotFoundError), match=problem):
        read(path)


def write_rows(path, rows, header=None, end="\n", delimiter=","):
    path.write_text("".join(delimiter.join(map(str, row)) + end for row in [*[header] * bool(header), *rows]))
    return path


WHOLE = (100 + 20 * abs(SIGNALS[..., 0])).astype(int)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "end", "delimiter"), [("x.csv", ",\n", ","), ("Waves_TRAIN", "\n", ","), ("x.txt", "\n", " ")]
)
@pytest.mark.parametrize("labels", [LABELS, ["#a", "#b"] * 3])
@pytest.mark.parametrize("is_last", [False, True])
def test_a_label_at_either_end_of_bare_rows(tmp_path, name, end, delimiter, labels, is_last):
    rows = [[*x, y] if is_last else [y, *x] for x, y in zip(SIGNALS[..., 0], labels, strict=True)]
    assert_reads(write_rows(tmp_path / name, rows, None, end, delimiter), SIGNALS[..., 0], labels)


@pytest.mark.parametrize("rows", [WHOLE, SIGNALS[..., 0]])
def test_a_label_that_could_be_a_sample_needs_the_flag(tmp_path, rows):
    path = write_rows(tmp_path / "x.csv", rows)
    with pytest.warns(UserWarning, match="first column is read as the label.*--label_column_name 1"):
        read(path)
    with warnings.catch_warnings(action="error"):
        assert_reads(path, rows[:, 1:], list(map(str, rows[:, 0])), label_column_name="1")
        assert_reads(path, rows[:, :-1], list(map(str, rows[:, -1])), label_column_name="12")


def test_other_splits_have_the_label_where_the_training_table_has_it(tmp_path):
    write_rows(tmp_path / "train.csv", numpy.c_[SIGNALS[..., 0], numpy.float64(LABELS)])
    write_rows(tmp_path / "test.csv", [[1, 0.5, 0.5, 0.5, 2]])
    assert splits_of("signal", data_dir=tmp_path).data["test"]["labels"][:] == [["2"]]


def test_other_splits_have_the_training_tables_channels(tmp_path):
    for split, channels in (("train", "acc gyro"), ("test", "acc Gyro"), ("other", "acc mag")):
        header = [*(f"{name}_{t}" for name in channels.split() for t in range(12)), "label"]
        write_rows(tmp_path / f"{split}.csv", [[*x[:, :2].T.flat, 1] for x in SIGNALS], header)
    rows = splits_of("signal", data_dir=tmp_path).data["test"]
    assert unpack_signal(rows[0]["signal"])[0].tolist() == numpy.float32(SIGNALS[0, :, :2]).tolist()
    with pytest.raises(ValueError, match="no column named 'gyro_#'"):
        splits_of("signal", train_file=tmp_path / "train.csv", test_file=tmp_path / "other.csv")


@pytest.mark.parametrize("form", ["{:%H:%M}", "{:%Y-%m}", "{0.year}Q{0.quarter}", "{:%b-%y}"])
def test_columns_that_are_named_by_times_are_one_channel(tmp_path, form):
    times = pandas.date_range("2010", periods=24, freq="15min" if "H" in form else "QS")
    signals = SIGNALS[..., :2].reshape(6, 24)
    rows = [[*x, y] for x, y in zip(signals, LABELS, strict=True)]
    assert_reads(write_rows(tmp_path / "x.csv", rows, [*map(form.format, times), "label"]), signals)


def test_a_table_in_long_format_is_named(tmp_path):
    rows = [[time // 3, time % 3, *x[:4, 0], 1] for time, x in enumerate(SIGNALS)]
    with pytest.warns(UserWarning, match="signal of 4 samples. If it is in long format"):
        read(write_rows(tmp_path / "x.csv", rows, ["id", "time", "ax", "ay", "gx", "gy", "label"]))


def test_small_waves_on_a_large_level_keep_their_precision(tmp_path):
    numpy.savez(path := tmp_path / "x.npz", X=1e7 + SIGNALS[..., 0], y=LABELS)
    numpy.testing.assert_allclose(numpy.array(read(path)[0]) - 1e7, SIGNALS[..., :1], atol=1e-8)


def test_arff_is_refused_with_advice(tmp_path):
    (path := tmp_path / "x.arff").write_text("@relation x\n@attribute a numeric\n@data\n1\n")
    with pytest.raises(ValueError, match="convert ARFF"):
        read(path)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_label_for_each_sample_is_refused(tmp_path, classes):
    numpy.savez(path := tmp_path / "x.npz", X=numpy.ones((4, 20)), y=numpy.arange(80).reshape(4, 20) % classes)
    with pytest.raises(ValueError, match="a label for each sample"):
        splits_of("signal", train_file=path)


@pytest.mark.parametrize(
    ("train", "test", "outcome"),
    [
        ("0,1.5,2,3,4", "0;1,125;2,125;3,125;4,125", [1.125, 2.125, 3.125, 4.125]),
        ("0;1,5;2;3;4", "0,1.125,2.125,3.125,4.125", [1.125, 2.125, 3.125, 4.125]),
        ("0;1,5;2;3;4", "0;1,125;2;3;4", [1.125, 2, 3, 4]),
        ("0,1.5,2,3,4", '0,"1,125",2,3,4', "decimals or thousands"),
        ("0,1.5,2,3,4.5", "0.5,2,3,4,1", "no classes in its first column"),
    ],
)
def test_a_test_file_is_read_rightly_beside_the_training_file_or_refused(tmp_path, train, test, outcome):
    for name, row in (("train", train), ("test", test)):
        (tmp_path / f"{name}.csv").write_text(f"{row}\n" * 4)
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            splits_of("signal", data_dir=tmp_path)
    else:
        assert (
            unpack_signal(splits_of("signal", data_dir=tmp_path).data["test"][0]["signal"])[0][:, 0].tolist() == outcome
        )


@pytest.mark.parametrize("header", ["# id,label,t1,t2,t3,t4", "#id,label,t1,t2,t3,t4"])
def test_a_commented_header_above_a_row_of_words(tmp_path, header):
    (path := tmp_path / "x.csv").write_text(f"{header}\nr0,cat,1,2,3,4\n#,,,,,\nr1,dog,1,2,3,-nan\n")
    assert_reads(path, [[1, 2, 3, 4], [1, 2, 3]], ["cat", "dog"])
