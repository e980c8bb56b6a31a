"""Runs whose data fails on the way."""

import itertools
import os
import random
import signal
import threading
import time
import types

import pandas
import pytest
import torch
import zstandard

import classification
import language_modeling
from hf_longconv.common.background import ahead
from hf_longconv.common.team import Team
from hf_longconv.data.corpus import patient_hub
from hf_longconv.tasks.classification import build
from hf_longconv.training.learner import Learner
from support.corpora import json_lines, publish_files, write_corpus
from support.scripts import TINY_LM, run_script, weights

BLOCK = 4096
SHARDS = {"train/00": 800, "train/01": 800, "val": 3}
ENCODERS = {
    "jsonl.zst": lambda texts: zstandard.compress(json_lines(texts).encode()),
    "parquet": lambda texts: pandas.DataFrame({"text": texts}).to_parquet(row_group_size=100),
}


def assert_same_weights(first, second):
    torch.testing.assert_close(weights(first), weights(second), atol=0, rtol=0)


@pytest.fixture
def pauses(monkeypatch):
    """Those that the run asks for. They, and the client's own, take no time."""
    asked = []
    monkeypatch.setattr(patient_hub, "time", types.SimpleNamespace(sleep=asked.append, monotonic=time.monotonic))
    monkeypatch.setattr("huggingface_hub.utils._http.time", types.SimpleNamespace(sleep=lambda _: None))
    return asked


@pytest.fixture
def flags(repo_id, monkeypatch, request):
    monkeypatch.setattr(patient_hub._PatientFile, "DEFAULT_BLOCK_SIZE", BLOCK)
    generator = random.Random(0)  # text that does not compress, so that a shard takes many requests
    shards = {name: [generator.randbytes(200).hex() for _ in range(count)] for name, count in SHARDS.items()}
    suffix = getattr(request, "param", "jsonl.zst")
    publish_files(repo_id, {f"{name}.{suffix}": ENCODERS[suffix](texts) for name, texts in shards.items()})
    sizes = {"block_size": 256, "global_batch_size": 128, "per_device_train_batch_size": 128, "max_steps": 14}
    return (
        TINY_LM | sizes | {"dataset_name": repo_id, "streaming": True, "shuffle_buffer_tokens": 9000, "hidden_size": 4}
    )


@pytest.mark.parametrize("flags", ENCODERS, indirect=True)
def test_faults_amid_a_compressed_shard_change_no_bit(tmp_path, flags, hub, pauses, monkeypatch):
    whole = run_script(language_modeling, tmp_path / "whole", **flags)
    faults = iter([*[429] * 9, None, *[504] * 40, None, *["drop"] * 9, "short"])
    monkeypatch.setattr(hub, "fault", lambda path, start: start > BLOCK and next(faults, None))
    assert run_script(language_modeling, tmp_path / "cut", **flags) == whole
    assert_same_weights(tmp_path / "cut", tmp_path / "whole")
    assert list(faults) == []
    assert max(pauses) > 16


@pytest.mark.parametrize("ending", ["gives up", "is terminated"])
def test_a_run_is_saved_when_the_hub_stays_away(tmp_path, flags, hub, pauses, monkeypatch, ending):
    run_script(language_modeling, tmp_path / "whole", **flags)
    opened, waits, stopped = [], threading.Event(), threading.Event()

    def second_shard_is_away(path, start):
        opened.extend([path] * (path.startswith("train") and start > BLOCK))
        return 503 if opened and path != opened[0] and start > BLOCK else None

    def wait(_):
        waits.set()
        stopped.wait(60)
        raise SystemExit  # of the reader's thread

    def terminate_a_waiting_run():
        return waits.is_set() and (os.kill(os.getpid(), signal.SIGTERM) or True)

    with monkeypatch.context() as patch:
        patch.setattr(hub, "fault", second_shard_is_away)
        if ending == "is terminated":
            patch.setattr(patient_hub.time, "sleep", wait)
            patch.setattr("hf_longconv.common.background._LAST_ITEM_SECONDS", 0)
            patch.setattr("hf_longconv.training.loop.make_team", lambda _: Team(is_stopping=terminate_a_waiting_run))
        expected = (OSError, "away for 30 minutes") if ending == "gives up" else (SystemExit, "143")
        with pytest.raises(expected[0], match=expected[1]):
            run_script(language_modeling, tmp_path / "cut", **flags)
        stopped.set()
    assert ending != "gives up" or sum(pauses) >= patient_hub.PATIENCE_SECONDS
    assert len(list(tmp_path.glob("cut/checkpoint-*"))) == 1
    run_script(language_modeling, tmp_path / "cut", **flags)
    assert_same_weights(tmp_path / "cut", tmp_path / "whole")


def test_a_refusal_of_the_hub_is_not_waited_out(tmp_path, flags, hub, pauses, monkeypatch):
    monkeypatch.setattr(hub, "fault", lambda path, start: start > BLOCK and 403)
    with pytest.raises(OSError, match="403"):
        run_script(language_modeling, tmp_path / "out", **flags)
    assert not pauses


def test_a_bad_row_late_in_a_stream_is_named_after_a_save(tmp_path):
    corpus = write_corpus(tmp_path / "corpus")
    (corpus / "train" / "01.jsonl").unlink()
    (corpus / "train" / "00.jsonl").write_text(json_lines(["long " * 20] * 9) + "{cut")
    flags = TINY_LM | {"data_dir": corpus, "streaming": True, "shuffle_buffer_tokens": 50, "max_steps": 50}
    with pytest.raises(ValueError, match="line 10 is not a whole JSON"):
        run_script(language_modeling, tmp_path / "out", **flags)
    assert [path.name for path in tmp_path.glob("out/checkpoint-*")] == [
        "checkpoint-10"
    ]  # 8 documents, as the ninth is not known to be whole


def test_a_classifier_prepares_the_next_batch_during_a_step_and_saves_if_that_fails(tmp_path, monkeypatch):
    (tmp_path / "rows.csv").write_text("text,label\n" + "".join(f"text {row},{row % 2}\n" for row in range(99)))
    prepared, collate, step = threading.Semaphore(0), build.collate, Learner.step
    calls = itertools.count(1)

    def prepare(*arguments):
        prepared.release()
        if next(calls) == 4:
            raise OSError("the disk is gone")
        return collate(*arguments)

    def step_once_the_next_batch_is_begun(*arguments):
        assert prepared.acquire(timeout=30)
        assert prepared.acquire(timeout=30)
        prepared.release()
        return step(*arguments)

    monkeypatch.setattr(build, "collate", prepare)
    monkeypatch.setattr(Learner, "step", step_once_the_next_batch_is_begun)
    with pytest.raises(OSError, match="disk is gone"):
        run_script(classification, tmp_path / "out", train_file=tmp_path / "rows.csv", hidden_size=8, max_steps=5)
    assert [path.name for path in tmp_path.glob("out/checkpoint-*")] == ["checkpoint-3"]


def test_reading_ahead_is_bounded_and_ends_with_its_reader():
    source, threads = itertools.count(), set(threading.enumerate())
    items = ahead(source, 3)
    assert [next(items), next(items)] == [0, 1]
    items.close()
    assert next(source) <= 5
    assert set(threading.enumerate()) <= threads
