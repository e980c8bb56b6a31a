"""Phrases that messages share."""

from collections.abc import Sequence


def some_of(names: Sequence[str], most: int = 3) -> str:
    """Lists the first few of `names`, and counts the rest."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def some_quoted(names: Sequence[object], most: int = 12) -> str:
    """The same for a user's names of columns or labels, which may each be as long as a text."""
    return some_of([repr(str(name)[:40]) for name in names], most)
