"""The steps that `predict` and `embed` share: reading the flags, loading the model and opening the output file."""

import argparse
import contextlib
import dataclasses
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hf_longconv.common.flags import Flag, add_flags, flags_of
from hf_longconv.data.tables import is_table
from hf_longconv.inference.outputs import writing
from hf_longconv.inference.request import Request
from hf_longconv.modalities.signal import Signals
from hf_longconv.modalities.text_files import TextFiles
from hf_longconv.tasks import TASKS, TaskEntry, task_of
from hf_longconv.tasks.classification.options import Reading

STANDARD_INPUT = Path("-")
_ONLY_OF_SIGNALS = {"decimal", "sound_dir", "segment_unit"}
_OF_TRAINING = ("train_file", "validation_file", "test_file", "validation_split_percentage")


def add_arguments(parser: argparse.ArgumentParser, left_out: str | None = None) -> None:
    """Adds the model, the file, and every task's flags for reading it, but for those of the task `left_out`."""
    parser.add_argument("model", help="a model's folder or Hub id")
    parser.add_argument("file", type=Path, help="whatever `train` reads for such a model; labels are not needed")
    parser.add_argument("--use_cpu", action="store_true", help="run on the CPU even if there is a GPU")
    add_flags(parser, _reading_flags(left_out).values())


def _reading_flags(left_out: str | None = None) -> dict[str, Flag]:
    flags: dict[str, Flag] = {}
    for name in (name for name in TASKS if name != left_out):
        for flag in flags_of(TASKS[name].reading_options, f"reading files for {name}"):
            flags.setdefault(flag.name, flag._replace(default=argparse.SUPPRESS))
    return {name: flag for name, flag in flags.items() if name not in _OF_TRAINING}


def load_request(options: argparse.Namespace) -> tuple[TaskEntry, Request]:
    """Loads the model, and checks that the flags suit it. Returns its task, and the request."""
    given = {name: getattr(options, name) for name in _reading_flags() if name in options}
    if options.file != STANDARD_INPUT or options.command != "predict":
        _check_early(options.model, options.file, given)
    from hf_longconv.inference.loading import load_model

    entry = task_of(model := load_model(options.model, options.use_cpu))
    applicable = {field.name for field in dataclasses.fields(entry.reading_options)}
    if entry.reading_options is Reading and not Signals.suits(model):
        applicable -= _ONLY_OF_SIGNALS
    if wrong := given.keys() - applicable:
        raise ValueError(f"--{min(wrong)} does not apply to {options.model}")
    return entry, Request(model, options.model, options.file, entry.reading_options(**given))


@contextlib.contextmanager
def applying(options: argparse.Namespace) -> Iterator[tuple[Any, Request, Path]]:
    """Loads the model. Yields its task's `apply` module, the request, and the file to write the results to."""
    entry, request = load_request(options)
    task = entry.module("apply")
    with writing(options.output, itertools.chain([options.file], task.files_read(request))) as path:
        yield task, request, path


def _check_early(source: str, file: Path, given: dict[str, Any]) -> None:
    """Reports a missing file, or a missing column for a local model of texts, before torch is imported."""
    if not file.exists():
        raise FileNotFoundError(f"{file} does not exist: it is not a file or a folder")
    try:
        trained = json.loads(Path(source, "tokenizer_config.json").read_bytes()).get("text_columns")
    except (OSError, ValueError):  # another kind of model; or a damaged one, which its loading reports
        return
    if file.is_file() and is_table(file):
        texts = TextFiles(Reading(**{name: x for name, x in given.items() if name in Reading.__dataclass_fields__}))
        texts.use_trained_columns(trained, file)
        next(texts.read_unlabelled(file), None)
