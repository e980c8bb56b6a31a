"""The kinds of input that a classifier reads. Each is a subclass of `Modality`, in a module of its own."""

from typing import Any

from hf_longconv.modalities.base import Modality
from hf_longconv.modalities.dna import Dna
from hf_longconv.modalities.image import Images
from hf_longconv.modalities.lra import ListOps, Pathfinder, Retrieval
from hf_longconv.modalities.signal import Signals
from hf_longconv.modalities.text import Texts

# By the value of `--task`. A saved model gets the first one whose `suits` accepts it, and data the first one
# whose reader `recognises` it.
MODALITIES: dict[str, type[Modality]] = {
    "dna": Dna,
    "text": Texts,
    "signal": Signals,
    "image": Images,
    "listops": ListOps,
    "retrieval": Retrieval,
    "pathfinder": Pathfinder,
}


def modality_of(model: Any, options: Any = None) -> type[Modality]:
    """The modality whose batches `model` reads. A model of bytes reads DNA if the `options` ask for both strands."""
    if getattr(options, "reverse_complement", None):
        if not Texts.suits(model):
            raise ValueError("--reverse_complement needs a model of DNA")
        return Dna
    return next(kind for kind in MODALITIES.values() if kind.suits(model))
