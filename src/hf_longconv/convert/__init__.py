"""Converts checkpoints of other code bases into this package's models, and its own into recurrences."""

from hf_longconv.convert.gpt2 import from_gpt2
from hf_longconv.convert.recurrence import to_recurrence
from hf_longconv.convert.reference import from_reference

__all__ = ["from_gpt2", "from_reference", "to_recurrence"]
