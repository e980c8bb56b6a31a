"""Declares, parses and checks the dataclass fields that become a command's flags."""

import argparse
import dataclasses
import decimal
from typing import Any

_MOST_DIGITS = 20
_LARGEST = {"hidden_size": 2**16, "n_embd": 2**16, "num_hidden_layers": 2**10, "n_layer": 2**10}
_LARGEST |= {"kernels_per_feature": 2**6}
_LARGEST_OTHER = 2**24


def described(default: Any, text: str, **argparse_options: Any) -> Any:
    """Returns a dataclass field with this default, whose flag has `text` as its help."""
    return dataclasses.field(default=default, metadata={"help": text, **argparse_options})


def listed(text: str) -> Any:
    """Returns a dataclass field for a list, empty by default, whose flag has `text` as its help."""
    return dataclasses.field(default_factory=list, metadata={"help": text})


def whole_number(text: str) -> int:
    """Reads a whole number, which may be written as `1e5` or `100.0`."""
    try:
        number = decimal.Decimal(text)
        if number.is_finite() and number.adjusted() < _MOST_DIGITS and number == int(number):
            return int(number)
    except decimal.InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at most {_MOST_DIGITS} digits")


def require(options: object, name: str, holds: bool, what: str) -> None:
    """Raises "--`name` must be `what`", with the flag's value, unless `holds` is true."""
    if not holds:
        raise ValueError(f"--{name} must be {what}, got {getattr(options, name)!r}")


def require_positive(options: object, *names: str) -> None:
    """Raises unless each of these flags is unset, or at least 1."""
    for name in names:
        require(options, name, getattr(options, name) is None or getattr(options, name) >= 1, "at least 1")


def check_limits(fields: dict[str, Any]) -> None:
    """Refuses a size so large that merely building its config or its model would exhaust the machine."""
    for name, value in fields.items():
        if isinstance(value, int) and value > (limit := _LARGEST.get(name, _LARGEST_OTHER)):
            raise ValueError(f"--{name} must be at most {limit:,}, got {value:,}")
