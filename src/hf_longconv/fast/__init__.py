"""The fast paths, which `overlay.py` lays over the plain models. Each gives the plain result, but for rounding."""
