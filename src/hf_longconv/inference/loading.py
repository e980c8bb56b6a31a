"""Loads a saved model with the head that it was saved with."""

from typing import Any

import torch
import transformers
from transformers import AutoModel

from hf_longconv.integration.pretrained import load_whole, public_class, saved_fields


def load_model(source: str, use_cpu: bool = True) -> Any:
    """Loads the model in a folder or on the Hub, onto a GPU if there is one and `use_cpu` is false.

    If it was saved from a class of the user's own, only its body is loaded.
    """
    name = next(iter(saved_fields(source).get("architectures") or ()), "")
    known = public_class(name)
    transformers.logging.disable_progress_bar()
    model = load_whole(known, source) if known else AutoModel.from_pretrained(source, trust_remote_code=False)
    uses_gpu = not use_cpu and torch.accelerator.is_available()
    return model.to(torch.accelerator.current_accelerator()) if uses_gpu else model
