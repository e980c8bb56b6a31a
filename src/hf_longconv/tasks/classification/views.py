"""Averages a model's results over the views that a modality has of a batch, such as the two strands of DNA."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_outputs import SequenceClassifierOutput

from hf_longconv.modalities.base import Modality
from hf_longconv.models.layers_longconv import classification_loss


def mean_result(modality: Modality, run: Callable[[Any], Any], batch: Any) -> Tensor:
    """The mean of what `run` gives for each view."""
    return torch.stack([run(view) for view in modality.views(batch)]).mean(0)


def mean_output(modality: Modality, config: Any, model: Any, batch: Any) -> Any:
    """A classifier's mean logits for a batch with labels, and the loss of those."""
    outputs = [model(**view) for view in modality.views(batch)]
    if len(outputs) == 1:
        return outputs[0]
    logits = torch.stack([output.logits for output in outputs]).mean(0)
    return SequenceClassifierOutput(classification_loss(config, logits, batch["labels"]), logits)
