"""The two stages of the fMRI experiment."""
