"""Reads users' data: tables, texts, images, corpora and time series."""
