"""What `predict` or `embed` is asked to do."""

from pathlib import Path
from typing import Any, NamedTuple


class Request(NamedTuple):
    """A saved model, and the file to apply it to."""

    model: Any
    source: str  # the model's folder or Hub id
    file: Path
    options: Any  # how to read the file: an instance of its task's `reading_options`
