"""Moved to `hf_longconv.tasks.fmri`."""

from hf_longconv.tasks.fmri.build import build as fmri_task
from hf_longconv.tasks.fmri.options import FMRI
