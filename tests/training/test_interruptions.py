"""Real signals, sent to forks of one interpreter so that torch is imported once."""

import json
import signal
from pathlib import Path

import pytest
import torch

import language_modeling
from support.corpora import write_corpus
from support.processes import run_python
from support.scripts import TINY_LM, as_flags, results, weights

DRIVER = """
    import json, os, resource, sys
    sys.path.insert(0, sys.argv[1])
    import language_modeling

    def stop_at(number, event, name, count):
        seen = []
        def watch(this_event, arguments):
            if this_event == event and str(arguments[0]).endswith(name):
                seen.append(name)
                if len(seen) == count:
                    os.killpg(0, number)
        sys.addaudithook(watch)

    def run(flags, stop):
        if stop == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000))  # room for the weights, but not the optimiser
        elif stop:
            stop_at(*stop)
        try:
            language_modeling.main(flags)
        except SystemExit as exit:
            return exit.code
        except OSError as error:
            print(error, flush=True)
            return 1
        return 0

    statuses = []
    for flags, stop in json.loads(sys.argv[2]):
        if not (child := os.fork()):
            os.setpgrp()
            os._exit(run(flags, stop))
        statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    print(statuses)
"""
KILL, TERM = signal.SIGKILL, signal.SIGTERM
# Each run goes on from the last. A stop is a signal, at the nth audit event of a kind whose path has some ending.
STOPS = [
    (KILL, "open", "/tokens", 1),  # while the cache is written; in validation if streaming
    (KILL, "open", ".partial-checkpoint/progress.json", 3),  # in the second save
    "full",
    (KILL, "open", "/tokens", 7),  # in a step; in validation if streaming
    (KILL, "os.remove", "optimizer.safetensors", 1),  # while an old checkpoint is removed
    (TERM, "open", ".partial-checkpoint/config.json", 1),
    (KILL, "open", "loss.png", 1),  # in the final save
    None,
]


@pytest.mark.costly
def test_runs_that_are_stopped_anywhere_end_as_one_that_is_not(tmp_path):
    flags = TINY_LM | {"data_dir": write_corpus(tmp_path / "corpus"), "use_cpu": True, "max_steps": 19}
    flags |= {"save_steps": 2, "eval_steps": 4, "save_total_limit": 1, "kernel_dropout": 0.2, "hidden_dropout": 0.1}
    modes = {"cached": {}, "streamed": {"streaming": True, "shuffle_buffer_tokens": 100}}
    runs = [
        (as_flags(flags | settings | {"output_dir": tmp_path / mode / name}), stop)
        for mode, settings in modes.items()
        for name, stop in [*(("cut", stop) for stop in STOPS), ("whole", None)]
    ]
    with_workers = flags | {
        "output_dir": tmp_path / "workers",
        "dataloader_num_workers": 1,
        "save_steps": 19,
        "eval_steps": 19,
    }
    runs.append((as_flags(with_workers), (TERM, "open", "/tokens", 5)))  # a worker reads them
    printed = run_python(DRIVER, Path(language_modeling.__file__).parent, json.dumps(runs))
    assert json.loads(printed.splitlines()[-1]) == [-KILL, -KILL, 1, -KILL, -KILL, 128 + TERM, -KILL, 0, 0] * 2 + [
        128 + TERM
    ]
    assert f"could not write {tmp_path / 'cached' / 'cut' / 'checkpoint-4'}" in printed
    for mode in modes:
        cut, whole = tmp_path / mode / "cut", tmp_path / mode / "whole"
        assert results(cut) == results(whole)
        torch.testing.assert_close(weights(cut), weights(whole), atol=0, rtol=0)
        assert sorted(path.name for path in cut.iterdir()) == sorted(path.name for path in whole.iterdir())
