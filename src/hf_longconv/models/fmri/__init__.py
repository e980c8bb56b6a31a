"""Brain activity, as fMRI records it."""
