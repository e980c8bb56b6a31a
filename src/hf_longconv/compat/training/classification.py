"""Moved to `hf_longconv.tasks.classification`."""

from hf_longconv.tasks.classification.build import build as classification_task
from hf_longconv.tasks.classification.options import Classification
