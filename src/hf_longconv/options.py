"""Fields of the dataclasses that become a script's flags."""

import dataclasses
from typing import Any


def described(default: Any, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"help": text})


def require(options: object, name: str, holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"--{name} must be {what}, got {getattr(options, name)!r}")
