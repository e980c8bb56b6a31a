"""Converts checkpoints of other code bases into this package's models."""

from hf_longconv.convert.gpt2 import from_gpt2
from hf_longconv.convert.reference import from_reference

__all__ = ["from_gpt2", "from_reference"]
