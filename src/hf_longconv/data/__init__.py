"""Reads users' data."""
