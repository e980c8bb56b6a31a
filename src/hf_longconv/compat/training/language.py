"""Moved to `hf_longconv.tasks.language`."""

from hf_longconv.tasks.language.build import build as language_task
from hf_longconv.tasks.language.models import CONFIGS
from hf_longconv.tasks.language.options import LanguageModeling
