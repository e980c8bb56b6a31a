"""Builds the language-modelling task."""

from hf_longconv.training.language.build import language_task
from hf_longconv.training.language.models import CONFIGS
from hf_longconv.training.language.options import LanguageModeling

__all__ = ["CONFIGS", "LanguageModeling", "language_task"]
