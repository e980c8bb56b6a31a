"""Checkpoints of other code bases in, our models out."""

from hf_longconv.convert.reference import from_reference

__all__ = ["from_reference"]
