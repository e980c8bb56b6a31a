"""`hf-longconv convert --state_size`: fits modes to a model's kernels, and reports what that has cost."""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

from hf_longconv.commands import output_folder
from hf_longconv.commands.train import run_script
from hf_longconv.convert.recurrence import to_recurrence
from hf_longconv.data.saved_tokenizer import has_tokenizer, load_tokenizer
from hf_longconv.inference.loading import load_model
from hf_longconv.modalities.signal_files import load_extractor
from hf_longconv.tasks import TASKS, task_of

_SCORES = "loss", "perplexity", "bits_per_byte", "accuracy", "macro_f1", "rmse", "rmse_after_start", "mse", "mae"


def run(options: argparse.Namespace) -> None:
    """Converts the model, saves it with its tokenizer or feature extractor, and scores both on any test file."""
    source, model = options.checkpoint, load_model(options.checkpoint)
    task = next(name for name, entry in TASKS.items() if entry is task_of(model))
    if options.tokenizer_name and model.main_input_name != "input_ids":
        raise ValueError(f"--tokenizer_name does not apply to {source}, which reads no tokens")
    flags = [f"--{name}={x}" for name in ("test_labels", "encoding") if (x := getattr(options, name))]
    # A forecaster has one file, whose end is the test.
    flags.append(f"--{'train' if task == 'forecasting' else 'test'}_file={options.test_file}")
    before = _scores(task, source, flags) if options.test_file else {}  # first, so that a wrong file shows at once
    fitted, errors, _ = to_recurrence(model, options.state_size)
    with output_folder.writing(options.output_dir) as folder:
        fitted.save_pretrained(folder)
        if model.config.model_type == "longconv_signal":
            with contextlib.suppress(OSError):  # it was saved with none
                load_extractor(source).save_pretrained(folder)
        elif options.tokenizer_name or has_tokenizer(source):
            load_tokenizer(options.tokenizer_name or source, model.config.vocab_size).save_pretrained(folder)
    print(*(f"{name}: relative error {error:.2g}" for name, error in errors.items()), sep="\n")
    print(f"Saved a {type(fitted).__name__} with a state of {options.state_size} to {options.output_dir}.")
    for name, after in (_scores(task, options.output_dir, flags) if before else {}).items():
        print(f"{name} on {options.test_file}: {before[name]:.5g} before, {after:.5g} after")


def _scores(task: str, model: str | Path, flags: list[str]) -> dict[str, Any]:
    """Scores a saved model as `train --max_steps 0` does."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        words = [f"--model_name_or_path={model}", "--max_steps=0", f"--output_dir={folder}", *flags]
        results = run_script(task, words, as_command=True)
    return {name: results[f"test_{name}"] for name in _SCORES if f"test_{name}" in results}
