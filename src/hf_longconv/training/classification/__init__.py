"""Builds the classification task."""

from hf_longconv.training.classification.build import classification_task
from hf_longconv.training.classification.options import Classification

__all__ = ["Classification", "classification_task"]
