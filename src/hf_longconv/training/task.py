"""What a task hands to the training loop."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor
from transformers import PreTrainedModel

Batch = Mapping[str, Tensor]
Fields = dict[str, Any]  # the fields of a model's config that the user has set
# The version of how data is prepared. A stopped run resumes with the edition that it began with.
# Edition 2 stores all signals in float32, decodes whole recordings, renews no scale in fine-tuning, and keeps an
# earlier stage's cut and dropout.
# Edition 1 also takes checksums of samples only, trains tokenizers on whole texts and words of any length, gives a flat
# series a deviation of 1, does not take a corpus's `eval` file for validation data, and reads a corpus's FASTQ,
# GenBank, EMBL and fastText files, and FASTA under another name, as plain text. It reads neither series in
# rows nor serial dates.
EDITION = 3


@dataclasses.dataclass(kw_only=True)
class Task(abc.ABC):
    """A model with its data, its loss and its scores. A subclass says how a batch is measured and a split is scored."""

    model: PreTrainedModel
    options: Any  # the dataclass of the task's own flags
    processor: Any = None  # a tokenizer or an image processor, which is saved with the model
    splits: Mapping[str, Any]  # "train", "validation" and "test", where they exist: rows by index, or a `Stream`
    collate: Callable[[list[Any]], Batch]
    augment: Callable[[Any], Batch] = dict  # changes a training batch at random, on the host
    main_metric: str  # picks the best checkpoint
    greater_is_better: bool
    data_name: str  # in words
    dataset_id: str | None = None  # on the Hub
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # for the results; must match on resuming
    tokens_a_row: int | None = None  # the tokens in each row, if all rows have the same length
    reading: Sequence[str] = ()  # sentences on how the data was read, which the run prints
    row_sizes: Callable[[str], Sequence[int]] | None = None  # of a split's rows, if their lengths differ
    rebuild: Callable[..., "Task"] | None = None  # makes the same task in another `edition`

    headlines: ClassVar[tuple[str, ...]] = ()  # scores that the results also give without a split's prefix
    pushes_outputs: ClassVar[bool] = False  # whether `outputs` go to the Hub; not if they show the user's data
    enlarging: ClassVar[str] = "Pass more as --{split}_file"  # the advice for a held-out split that is too small

    @property
    def outputs(self) -> tuple[str, ...]:
        """The files of `write_outputs`."""
        return ()

    def scored(self, split: str) -> tuple[int, str]:
        """Counts what a held-out split is scored on, and names the unit, such as rows or tokens."""
        return len(self.splits[split]), "rows"

    def loss(self, model: Any, batch: Batch) -> Tensor:
        """The mean loss over a batch's rows. `model` is the task's, as Accelerate has prepared it."""
        return model(**batch).loss

    def save(self, folder: Path) -> None:
        """Writes the model and its processor into `folder`."""
        self.model.save_pretrained(folder)
        if self.processor is not None:
            self.processor.save_pretrained(folder)

    def details(self, split: str) -> dict[str, Any]:
        """What `results.json` alone holds of the latest scoring of a split, such as the scores of each class."""
        return {}

    def write_outputs(self, folder: Path) -> None:  # noqa: B027
        """Writes the task's own result files, such as a forecast. It is called once, with the final weights."""

    @abc.abstractmethod
    def measure(self, model: Any, batch: Batch) -> Any:
        """Runs one held-out batch, and returns what `score` needs of it, as plain numbers."""

    @abc.abstractmethod
    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        """Turns the measures of all of a split's batches into scores by name. One of them must be `loss`."""
