"""Models of brain activity, as fMRI records it."""
