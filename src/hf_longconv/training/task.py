"""What a script hands to the training loop."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor
from transformers import PreTrainedModel

Batch = Mapping[str, Tensor]
# How data is prepared. A stopped run keeps the edition that it began with. Edition 1 took its checksums of samples,
# trained tokenizers on whole texts and words of any length, gave a flat series a deviation of 1, and did not know a
# corpus's `eval` file.
EDITION = 2


@dataclasses.dataclass(kw_only=True)
class Task(abc.ABC):
    model: PreTrainedModel
    options: Any  # the dataclass of the task's own flags
    processor: Any = None  # a tokenizer or an image processor, which is saved with the model
    splits: Mapping[str, Any]  # "train", "validation" and "test", where they exist: rows by index, or a `Stream`
    collate: Callable[[list[Any]], Batch]
    main_metric: str  # picks the best checkpoint
    greater_is_better: bool
    data_name: str  # in words
    dataset_id: str | None = None  # on the Hub
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # for the results; a resumed run has the same
    tokens_a_row: int | None = None  # if all rows have as many
    rebuild: Callable[..., "Task"] | None = None  # makes the same task in another `edition`

    headlines: ClassVar[tuple[str, ...]] = ()  # scores that the results also give without a split's prefix
    outputs: ClassVar[tuple[str, ...]] = ()  # the files of `write_outputs`
    enlarging: ClassVar[str] = "Pass more as --{split}_file"

    def scored(self, split: str) -> tuple[int, str]:
        """How much a held-out split holds, and of what."""
        return len(self.splits[split]), "rows"

    def loss(self, model: Any, batch: Batch) -> Tensor:
        """The mean over the rows. `model` is the task's, as Accelerate has prepared it."""
        return model(**batch).loss

    def save(self, folder: Path) -> None:
        self.model.save_pretrained(folder)
        if self.processor is not None:
            self.processor.save_pretrained(folder)

    def write_outputs(self, folder: Path) -> None:  # noqa: B027
        """Called once, with the final weights."""

    @abc.abstractmethod
    def measure(self, model: Any, batch: Batch) -> Any:
        """What `score` needs of a batch, as plain numbers."""

    @abc.abstractmethod
    def score(self, split: str, measures: list[Any]) -> dict[str, float]:
        """`loss` among them."""
