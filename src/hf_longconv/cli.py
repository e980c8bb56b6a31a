"""The `hf-longconv` command, for calling from Python: `main(["predict", "model", "new.csv"])`."""

from collections.abc import Sequence

from hf_longconv_launcher import COMMANDS, main

__all__ = ["COMMANDS", "main", "run"]


def run(command: str, argv: Sequence[str]) -> int:
    """Runs one command with its arguments, and returns its exit status."""
    return main([command, *argv])
