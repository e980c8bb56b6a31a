"""Shortens lists of names for error messages."""

from collections.abc import Sequence


def some_of(names: Sequence[str], most: int = 3) -> str:
    """Lists the first few of `names`, and counts the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def some_quoted(names: Sequence[object], most: int = 12) -> str:
    """Lists the first few of `names` in quotes, each cut short, as a user's column or label may be a whole text."""
    return some_of([repr(str(name)[:40]) for name in names], most)
