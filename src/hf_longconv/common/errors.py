"""Tells the errors that a user can mend from our own faults."""

import torch
from huggingface_hub.errors import StrictDataclassError

from flashbutterfly import BackendUnavailableError

_LONGEST = 900  # characters


def explain(error: Exception) -> str:
    """Its message, which a traceback would only bury. Any other error is raised again."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        advice = "Lower --per_device_train_batch_size or --batch_tokens, or a size or length"
        return f"out of memory. {advice}. {_brief(error)}"
    if isinstance(error, OSError | ValueError | StrictDataclassError | BackendUnavailableError):
        return _brief(error)
    raise error


def _brief(error: Exception) -> str:
    """The start names the cause, and the end gives the advice. What lies between may quote a whole file."""
    text = str(error)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST * 2 // 3]} [...] {text[-_LONGEST // 3 :]}"
