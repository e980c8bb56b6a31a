"""`hf-longconv train classification`, but with no default recipe."""

from collections.abc import Sequence
from typing import Any

from hf_longconv.commands.train import run_script
from hf_longconv.training.command_line import plain_errors


def main(argv: Sequence[str] | None = None) -> dict[str, Any]:
    return run_script("classification", argv)


if __name__ == "__main__":
    with plain_errors():
        main()
