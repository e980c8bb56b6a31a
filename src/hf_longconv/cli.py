"""The `hf-longconv` command."""

import argparse
import io
import sys
from collections.abc import Sequence

from huggingface_hub.errors import StrictDataclassError

from hf_longconv.commands import convert, demo, env, generate_data, plot

_COMMANDS = {"demo": demo, "convert": convert, "plot": plot, "generate-data": generate_data, "env": env}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="hf-longconv", description="Long-convolution models for Transformers.")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(subparsers.add_parser(name, help=module.__doc__, description=module.__doc__))
    options = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's code page may lack the user's characters
    try:
        _COMMANDS[options.command].run(options)
    except (OSError, ValueError, StrictDataclassError) as error:
        print(f"hf-longconv {options.command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"\nhf-longconv {options.command}: interrupted", file=sys.stderr)
        return 130
    return 0
