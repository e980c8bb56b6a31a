"""The subcommands of `hf-longconv`, and their helpers.

A command's module has `add_arguments(parser)`, which declares its flags, and `run(options)`, which carries it out.
"""

import argparse
import contextlib
import importlib
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from hf_longconv.common.errors import explain


def run(command: str, summary: str, argv: Sequence[str]) -> int:
    """Runs `command`, and returns its exit status. An error that the user can mend is printed with no traceback."""
    module = importlib.import_module(f"{__name__}.{command.replace('-', '_')}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's code page may lack the user's characters
    parser = argparse.ArgumentParser(prog=f"hf-longconv {command}", description=f"{summary}.")
    parser.set_defaults(command=command)
    module.add_arguments(parser)
    try:
        with _each_warning_once():
            module.run(parser.parse_args(argv))
    except KeyboardInterrupt:
        print(f"\n{parser.prog}: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        print(f"{parser.prog}: error: {explain(error)}", file=sys.stderr)
        return 1
    return 0


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Shows no warning twice, though a file is read to check it, to choose a recipe, and to train."""
    show, shown = warnings.showwarning, set[str]()

    def show_once(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *arguments, **options)

    warnings.showwarning = show_once
    try:
        yield
    finally:
        warnings.showwarning = show
