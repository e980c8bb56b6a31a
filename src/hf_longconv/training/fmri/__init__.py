"""Builds the two fMRI tasks."""

from hf_longconv.training.fmri.build import FMRI, fmri_task

__all__ = ["FMRI", "fmri_task"]
