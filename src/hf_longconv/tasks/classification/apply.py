"""Applies a classifier, or embeds with any model that reads one of the modalities."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from hf_longconv.data.labels import MULTIPLE, REGRESSION
from hf_longconv.inference.batches import Row, pooled_states, run_in_order
from hf_longconv.inference.outputs import OutputRow, short, with_columns
from hf_longconv.inference.request import Request
from hf_longconv.modalities import modality_of
from hf_longconv.tasks.classification.views import mean_result

PREDICTS_NOTHING = "predicts nothing for a whole row; try `hf-longconv embed`"
_FAR_LONGER = 4  # times the longest training row


def predict(request: Request) -> Iterator[OutputRow]:
    """Each row of the file, with its class or its number."""
    model = request.model
    if not (name := type(model).__name__).endswith("Classification") or "Token" in name:
        raise ValueError(f"{request.source} is a {name}, which {PREDICTS_NOTHING}")
    trained = getattr(model.config, "longest_training_row", math.inf)

    def logits_of(batch: Row) -> Tensor:
        if "attention_mask" in batch and batch["attention_mask"].shape[1] > _FAR_LONGER * trained:
            warnings.warn(
                f"{request.file} has a record far longer than the model's training rows, of at most {trained:,} "
                "positions. It gets one label. Cut it up or, for a label at every position, use `train tagging`",
                stacklevel=1,
            )
        return model(**batch).logits.float().cpu()

    results = _run(request, logits_of)
    return (with_columns(record, verdict(model.config, logits)) for record, (logits,) in results)


def embed(request: Request, pooling: str) -> Iterator[Tensor]:
    """A vector for each row of the file."""
    body_inputs = modality_of(request.model)(request.options).body_inputs
    results = _run(request, lambda batch: pooled_states(request.model, body_inputs(request.model, batch), pooling))
    return (vector for _, (vector,) in results)


def files_read(request: Request) -> Iterable[Path]:
    """The files inside a folder that the model would be given."""
    reader = modality_of(request.model)(request.options).reader
    return reader.unlabelled_files(request.file) if request.file.is_dir() else ()


def _run(request: Request, run: Callable[[Row], Iterable[Any]]) -> Iterator[tuple[OutputRow, list[Any]]]:
    model, source, file, options = request
    modality = modality_of(model, options)(options)
    rows = ((record, [row]) for record, row in modality.encode_file(model, source, file))
    return run_in_order(rows, lambda batch: mean_result(modality, run, batch), model.device, options.batch_tokens)


def verdict(config: Any, logits: Tensor) -> OutputRow:
    """Turns one row's `logits` into the output's `prediction` and, for classes, its `probability` and every class's."""
    if config.problem_type == REGRESSION or config.num_labels == 1:
        return {"prediction": short(logits.item()) if len(logits) == 1 else list(map(short, logits.tolist()))}
    names = [config.id2label[index] for index in range(len(logits))]
    is_multiple = config.problem_type == MULTIPLE
    probabilities = list(map(short, (logits.sigmoid() if is_multiple else logits.softmax(0)).tolist()))
    if is_multiple:
        chosen = {name: p for name, p in zip(names, probabilities, strict=True) if p > 0.5}
        record: OutputRow = {"prediction": list(chosen), "probability": list(chosen.values())}
    else:
        record = {"prediction": names[int(logits.argmax())], "probability": max(probabilities)}
    if len(set(names)) < len(names):  # a config from elsewhere may repeat a name
        names = [f"{name}_{index}" for index, name in enumerate(names)]
    return record | {f"probability_{name}": p for name, p in zip(names, probabilities, strict=True)}
