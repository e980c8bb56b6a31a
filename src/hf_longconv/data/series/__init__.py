"""Reads time series and runs of fMRI from files as people save them."""
