"""The rows and the scores of the two fMRI stages, each beside a baseline."""

import dataclasses
from typing import Any, NamedTuple

import numpy
import torch
from torch.nn.utils.rnn import pad_sequence

from hf_longconv.data.series.fmri import FMRIRun
from hf_longconv.training.task import Batch, Task


class Excerpt(NamedTuple):
    """A stretch of a run's time points, which is one row of a batch."""

    run: FMRIRun
    start: int
    length: int  # at most
    label: int | None = None


def collate(rows: list[Excerpt]) -> Batch:
    """Pads excerpts into a batch. Excerpts with no label are their own targets."""
    parts = [torch.from_numpy(row.run.values[row.start : row.start + row.length]) for row in rows]
    values = pad_sequence(parts, batch_first=True)
    return {
        "input_values": values,
        "sampling_interval": torch.tensor([row.run.interval for row in rows]),
        "attention_mask": torch.arange(values.shape[1]) < torch.tensor([len(part) for part in parts])[:, None],
        "labels": values if rows[0].label is None else torch.tensor([row.label for row in rows]),
    }


@dataclasses.dataclass(kw_only=True)
class Upstream(Task):
    """Predicts each next time point, and is scored beside repeating the last one."""

    def scored(self, split: str) -> tuple[int, str]:
        return sum(min(row.length, len(row.run.values) - row.start) - 1 for row in self.splits[split]), "rows"

    def measure(self, model: Any, batch: Batch) -> list[float]:
        values, counted = batch["input_values"], batch["attention_mask"][:, 1:]
        guesses = (model(**batch).prediction_outputs, values)
        errors = [(guess[:, :-1] - values[:, 1:])[counted].abs().mean(1).sum().item() for guess in guesses]
        return [*errors, counted.sum().item()]

    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        error, last_value, count = numpy.sum(measures, 0).tolist()
        return {"loss": error / count, "mae": error / count, "last_value_mae": last_value / count}
