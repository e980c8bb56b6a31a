"""What a run leaves behind: its results, its losses as a plot, its model and that model's card."""

import contextlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import create_repo, upload_folder

from hf_longconv.common.whole_files import move_over, naming_failure, refuse_to_replace, replace_text, scratch_folder
from hf_longconv.data.splits import given_files
from hf_longconv.hub.card import RunSummary, model_card
from hf_longconv.hub.card_ownership import CARD_NAME, is_users, read_card, remote_card
from hf_longconv.training.loss_plot import plot_losses
from hf_longconv.training.options import Housekeeping
from hf_longconv.training.task import Task

_RESULTS, _PLOT = "results.json", "loss.png"
_MODEL_FILES = ("*config.json", "*.safetensors", "tokenizer*")


def check_nothing_is_replaced(folder: Path, task: Task, trains: bool) -> None:
    """Raises if a new run would write over a file in `folder`."""
    outputs = () if (folder / _RESULTS).exists() else task.outputs  # beside that, they are an earlier evaluation's
    check_holds_no_run(folder, [*_MODEL_FILES, *_processor_files(task), _PLOT, *outputs] if trains else outputs)


def check_holds_no_run(folder: Path, patterns: Sequence[str] = (*_MODEL_FILES, _PLOT)) -> None:
    """Raises if `folder` has a file of these `patterns`, or results. Those of `--max_steps 0` may be replaced."""
    taken = [path for pattern in patterns for path in folder.glob(pattern)]
    if (folder / _RESULTS).exists() and not _is_of_an_evaluation(folder / _RESULTS):
        taken.append(folder / _RESULTS)
    if taken:
        raise FileExistsError(f"{taken[0]} exists, and this run would replace it. Choose another --output_dir")


def _is_of_an_evaluation(results: Path) -> bool:
    try:
        return json.loads(results.read_bytes())["steps"] == 0
    except (ValueError, LookupError, TypeError):  # a file of the user's own
        return False


def check_inputs_are_kept(folder: Path, task: Task) -> None:
    """Raises if a file that the run writes, or one that it links to, is one of the run's data files."""
    patterns = *_MODEL_FILES, *_processor_files(task), _RESULTS, _PLOT, *task.outputs
    outputs = (path for pattern in patterns for path in folder.glob(pattern))
    refuse_to_replace(outputs, given_files(task.options).values(), "--output_dir")


def _processor_files(task: Task) -> list[str]:
    """The names of the files that the task's processor saves. They differ by its kind, such as `vocab.txt`."""
    with tempfile.TemporaryDirectory() as scratch:
        if task.processor is not None:
            task.processor.save_pretrained(scratch)
        return [path.name for path in Path(scratch).iterdir()]


def open_repo(options: Housekeeping) -> str | None:
    """Creates the Hub repository, if the run pushes. It is called before training, so a missing token shows at once."""
    if not options.push_to_hub:
        return None
    name = options.hub_model_id or Path(options.output_dir).resolve().name
    return create_repo(name, private=options.hub_private_repo, exist_ok=True).repo_id


def write_results(folder: Path, results: dict[str, Any]) -> None:
    """Writes `results.json`."""
    finite = json.loads(json.dumps(results), parse_constant=lambda _: None)  # JSON has no infinity and no NaN
    replace_text(folder / _RESULTS, json.dumps(finite, indent=1) + "\n")


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[Path]:
    """Yields a scratch folder, whose files replace those of `folder` once all are whole."""
    with naming_failure(folder), scratch_folder(folder) as scratch:
        yield scratch
        for path in [path for path in sorted(scratch.rglob("*")) if path.is_file()]:
            (target := folder / path.relative_to(scratch)).parent.mkdir(exist_ok=True)
            move_over(path, target)


def write_outputs(folder: Path, task: Task) -> None:
    """Writes the task's own result files."""
    with _writing(folder) as scratch:
        task.write_outputs(scratch)


def save_model(
    folder: Path, task: Task, run: RunSummary, history: list[dict[str, float]], repo_id: str | None
) -> list[str]:
    """Writes the final model, the plot of its losses and, unless the user has edited it, its card.

    Returns the names of those files, apart from the card.
    """
    with _writing(folder) as scratch:
        task.save(scratch)
        plot_losses(history, scratch / _PLOT)
        written = [path.relative_to(scratch).as_posix() for path in scratch.rglob("*")]
    if not is_users(read_card(folder / CARD_NAME)):
        card = model_card(task.model, repo_id or str(folder), run, processor=task.processor)
        replace_text(folder / CARD_NAME, card)
    return written


def upload(folder: Path, repo_id: str, written: list[str]) -> None:
    """Uploads what the run wrote, and nothing else: the folder may hold the user's data too."""
    keeps_remote_card = not is_users(read_card(folder / CARD_NAME)) and is_users(remote_card(repo_id, None, None))
    files = [*written, _RESULTS, *([] if keeps_remote_card else [CARD_NAME])]
    upload_folder(repo_id=repo_id, folder_path=folder, allow_patterns=files)
