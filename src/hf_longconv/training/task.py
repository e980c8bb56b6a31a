"""What a script hands to the training loop."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from evaluate import Metric
from torch import Tensor
from transformers import PreTrainedModel


@dataclasses.dataclass
class Task:
    model: PreTrainedModel
    processor: Any  # a tokenizer or an image processor, which is saved with the model
    splits: Mapping[str, Any]  # "train", "validation" and "test", where they exist
    collate: Callable[[list[Any]], Mapping[str, Tensor]]  # gives the model's arguments, `labels` included
    metric: Metric  # of logits and labels
    main_metric: str  # picks the best checkpoint
    greater_is_better: bool
    data_name: str  # in words
    dataset_id: str | None = None  # on the Hub
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # for the results; a resumed run has the same
