"""The kinds of input that a classifier reads. Each is a subclass of `Modality`, in a module of its own."""

from typing import Any

from hf_longconv.modalities.base import Modality
from hf_longconv.modalities.image import Images
from hf_longconv.modalities.lra import ListOps, Pathfinder, Retrieval
from hf_longconv.modalities.signal import Signals
from hf_longconv.modalities.text import Texts

# By the value of `--task`. A saved model gets the first one whose `suits` accepts it, and data the
# first one that `recognises` it.
MODALITIES: dict[str, type[Modality]] = {
    "text": Texts,
    "signal": Signals,
    "image": Images,
    "listops": ListOps,
    "retrieval": Retrieval,
    "pathfinder": Pathfinder,
}


def modality_of(model: Any) -> type[Modality]:
    """The modality whose batches `model` reads."""
    return next(kind for kind in MODALITIES.values() if kind.suits(model))
