"""Recordings are read to their end or reported, and tables may name their parts."""

import io
import math

import numpy
import pytest
import soundfile

from hf_longconv.data.signals.sound import decode_sound
from hf_longconv.data.signals.stored import UNREADABLE, unpack_signal
from hf_longconv.modalities.signal import model_samples
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.classification.splits import load_splits
from support.scripts import splits_of

NOISE = numpy.random.default_rng(0).normal(0, 0.2, 8000)
SOUND = numpy.concatenate([NOISE, 0.2 * numpy.sin(0.05 * numpy.arange(56_000))])


def encoded(kind, **options):
    soundfile.write(file := io.BytesIO(), SOUND, 16_000, format=kind, **options)
    return file.getvalue()


def length(content, seconds=math.inf):
    return None if (stored := decode_sound(content, "x", seconds)) == UNREADABLE else len(unpack_signal(stored)[0])


def write(folder, *names, rate=8000):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, NOISE, rate, "FLOAT")


def samples(rows):
    return [unpack_signal(content)[0][:, 0].tolist() for content in rows["signal"]]


@pytest.mark.parametrize("kind", ["WAV", "AIFF", "AU", "CAF", "W64", "RF64", "FLAC", "MP3"])
def test_a_recording_is_whole_or_unreadable(kind):
    content = encoded(kind)
    assert (length(content), length(content, 0.5), length(content[: len(content) * 3 // 4])) == (64_000, 8000, None)


def test_recordings_that_were_written_to_a_pipe():
    wav, flac = bytearray(encoded("WAV")), bytearray(encoded("FLAC"))
    wav[4:8] = wav[40:44] = b"\xff" * 4
    flac[21:26] = bytes([flac[21] & 0xF0, 0, 0, 0, 0])
    assert (length(bytes(wav)), length(bytes(flac))) == (64_000, None)


@pytest.mark.skipif(soundfile.__version__ < "0.13", reason="it cannot choose a bit rate")
@pytest.mark.parametrize(("mode", "tag", "is_read"), [("VARIABLE", b"Xing", False), ("CONSTANT", b"Info", True)])
def test_an_mp3_that_states_no_length_is_never_cut(mode, tag, is_read):
    mp3 = encoded("MP3", bitrate_mode=mode, compression_level=0.3)
    found = length(mp3[mp3.index(mp3[:2], mp3.index(tag) + 150) :])
    assert found >= len(SOUND) if is_read else found is None


@pytest.mark.parametrize(("ends", "flags"), [(".25,.5", {}), ("2000,4000", {"segment_unit": "samples"})])
def test_a_table_names_files_their_parts_and_their_splits(tmp_path, ends, flags):
    write(tmp_path / "audio", "a.wav")
    rows = [f"a.wav,{ends},{split},{label}" for split in ("train", "Dev", "testing") for label in "xy"]
    (table := tmp_path / "rows.csv").write_text("\n".join(["file,Start,stop,split,label", *rows, "a.wav,,,train,x"]))
    with pytest.raises(FileNotFoundError, match="--sound_dir"):
        splits_of("signal", train_file=table, **flags)
    data = splits_of("signal", train_file=table, sound_dir=str(tmp_path / "audio"), **flags).data
    part, whole = numpy.float32(NOISE[2000:4000]).tolist(), numpy.float32(NOISE).tolist()
    assert {split: samples(rows) for split, rows in data.items()} == {
        "train": [part, part, whole],
        "validation": [part, part],
        "test": [part, part],
    }


@pytest.mark.parametrize(
    ("header", "ends", "kind", "message"),
    [
        ("start,stop", "0,1", ValueError, "pass --segment_unit"),
        ("start,stop", "0.5,3", ValueError, "no part of a recording of 1 seconds"),
        ("start,stop", "0,500", UserWarning, "counts of samples"),
        ("start,end", "0.5,3", UserWarning, "whole files are read"),
    ],
)
def test_doubtful_segments_are_named(tmp_path, header, ends, kind, message):
    write(tmp_path, "a.wav")
    (table := tmp_path / "rows.csv").write_text(f"file,{header},label\n" + f"a.wav,{ends},x\n" * 3)
    with (pytest.raises if kind is ValueError else pytest.warns)(kind, match=message):
        splits_of("signal", train_file=table)


def test_a_folders_metadata_gives_its_labels(tmp_path):
    write(tmp_path, "anna/1.wav", "bert/2.au", "bert/3.wav")
    (tmp_path / "metadata.csv").write_text("file_name,label\nanna/1.wav,calm\nbert/2.au,angry\n")
    with pytest.warns(UserWarning, match="bert/3.wav will not be read"):
        data = splits_of("signal", train_file=tmp_path, validation_file=tmp_path).data
    assert data["train"]["labels"][:] == [["calm"], ["angry"]]


def test_files_that_are_left_out_are_named_from_the_cache_too(tmp_path):
    write(tmp_path, "a/1.wav", "b/1.wav", "top.wav")
    for name in ("testing_list.txt", "a/2.m4a", "README.md"):
        (tmp_path / name).write_text("x")
    for _ in range(2):
        with pytest.warns(UserWarning, match=": a/2.m4a, testing_list.txt, top.wav will not be read"):
            splits_of("signal", train_file=tmp_path)


def test_only_what_the_model_reads_is_decoded(tmp_path):
    write(tmp_path, "a/1.wav", "a/2.wav")
    write(tmp_path, "b/1.wav", rate=22_050)
    flags = {"task": "signal", "train_file": tmp_path, "validation_file": tmp_path, "max_signal_length": 1000}
    rows, whole = (
        load_splits(Classification(**flags | x).modality()).data["train"] for x in ({}, {"max_signal_length": None})
    )
    assert list(map(len, samples(rows))) == [1512, 1512, 4168]
    extractor = Classification(**flags).modality().fit_extractor(rows)
    for cut, uncut in zip(rows["signal"], whole["signal"], strict=True):
        numpy.testing.assert_allclose(*(model_samples(extractor, x)[:1000] for x in (cut, uncut)), atol=1e-6)


def test_a_table_of_one_split_is_not_validated_on_its_own_rows(tmp_path):
    write(tmp_path, "a.wav")
    (table := tmp_path / "rows.csv").write_text("file,split,label\n" + "a.wav,dev,x\n" * 4)
    assert list(map(len, splits_of("signal", train_file=table).data.values())) == [3, 1]
