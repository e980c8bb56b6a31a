"""Writes the model card of a `Trainer`'s run."""

from pathlib import Path
from typing import Any

from transformers import Trainer

from hf_longconv.hub.card import RunSummary, model_card
from hf_longconv.hub.card_ownership import CARD_NAME, is_users, read_card, remote_card
from hf_longconv.transformers_internals import trainer_internals

TrainingSummary, _ = trainer_internals()
_TIMINGS = ("_runtime", "_per_second", "_time")


def make_way_for_users_card(trainer: Trainer, token: str | None, revision: str | None) -> bool:
    """Returns whether the user has written a card, in the output folder or on the Hub.

    If it is on the Hub, any generated card in the folder is deleted, so that a push does not overwrite the user's.
    """
    path = Path(str(trainer.args.output_dir), CARD_NAME)
    if is_users(read_card(path)):
        return True
    if trainer.hub_model_id is None or not is_users(remote_card(trainer.hub_model_id, token, revision)):
        return False
    path.unlink(missing_ok=True)
    return True


def write_card(trainer: Trainer, model: Any, settings: dict[str, Any], fields: dict[str, Any]) -> None:
    """Writes the run's card into the output folder. `fields` are the arguments of `Trainer.create_model_card`."""
    summary = TrainingSummary.from_trainer(trainer, **fields)  # it recognises data sets and base models from the Hub
    state = trainer.state
    settings = {"task": ", ".join(_listed(fields.get("tasks"))) or None, "steps": state.global_step, **settings}
    run = RunSummary(
        datasets=_listed(summary.dataset) + _listed(fields.get("dataset_args")),
        dataset_ids=_listed(summary.dataset_tags),
        settings=settings | (summary.hyperparameters or {}) if state.global_step else {},
        metrics=_metrics_of_current_weights(trainer),
    )
    folder = Path(str(trainer.args.output_dir))
    card = model_card(
        model,
        trainer.hub_model_id or trainer.args.hub_model_id or str(folder),
        run,
        title=summary.model_name,
        processor=trainer.processing_class,
        tags=_listed(summary.tags),
        language=summary.language,
        license=summary.license,
        base_model=summary.finetuned_from or None,
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / CARD_NAME).write_text(card, encoding="utf-8")


def _metrics_of_current_weights(trainer: Trainer) -> dict[str, float]:
    state = trainer.state
    step = (state.best_global_step if trainer.args.load_best_model_at_end else None) or state.global_step
    metrics: dict[str, float] = {}
    has_finished = False
    for entry in state.log_history:
        if entry["step"] == step or (has_finished and entry["step"] == state.global_step):
            metrics |= {name: value for name, value in entry.items() if _is_score(name, value)}
        has_finished = "train_runtime" in entry or (has_finished and "loss" not in entry)
    return metrics


def _is_score(name: str, value: Any) -> bool:
    return name.startswith(("eval_", "test_")) and not name.endswith(_TIMINGS) and isinstance(value, int | float)


def _listed(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else list(value or [])
