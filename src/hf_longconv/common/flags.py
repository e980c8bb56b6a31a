"""Turns dataclasses' fields into a command's flags."""

import argparse
import dataclasses
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from hf_longconv.common.options import whole_number

_TRUTHS = dict.fromkeys(["yes", "true", "t", "y", "1"], True) | dict.fromkeys(["no", "false", "f", "n", "0"], False)


class Flag(NamedTuple):
    """One flag, before it is added to a parser."""

    name: str
    annotation: Any
    default: Any  # `dataclasses.MISSING` if it is required, and `argparse.SUPPRESS` if it is absent unless given
    group: str
    metadata: Mapping[str, Any]  # its help, and any other arguments of `add_argument`


def flags_of(kind: Any, group: str) -> list[Flag]:
    """A flag for each field of the dataclass `kind`."""
    types = typing.get_type_hints(kind)
    fields = dataclasses.fields(kind)
    defaults = {x.name: x.default_factory() if callable(x.default_factory) else x.default for x in fields}
    return [Flag(field.name, types[field.name], defaults[field.name], group, field.metadata) for field in fields]


def add_flags(
    parser: argparse.ArgumentParser, flags: Iterable[Flag], first: Sequence[str] = (), hidden: Collection[str] = ()
) -> None:
    """Adds `flags` in their groups. The help starts with those named in `first`, and leaves out the `hidden` ones."""
    by_name = {flag.name: flag for flag in flags}
    leading = [by_name.pop(name)._replace(group="what most runs need") for name in first if name in by_name]
    groups: dict[str, Any] = {}
    for flag in (*leading, *by_name.values()):
        groups[flag.group] = groups.get(flag.group) or parser.add_argument_group(flag.group)
        options = _how_to_read(flag.annotation) | dict(flag.metadata)
        if "choices" not in options:
            options.setdefault("metavar", _METAVARS.get(options["type"].__name__, "VALUE"))
        has_default = flag.default not in (None, False, [], dataclasses.MISSING, argparse.SUPPRESS)
        text = options.get("help", "").replace("%", "%%") + " (default: %(default)s)" * has_default
        options["help"] = argparse.SUPPRESS if flag.name in hidden else text
        options |= {"required": True} if flag.default is dataclasses.MISSING else {"default": flag.default}
        groups[flag.group].add_argument(f"--{flag.name}", **options)


def _how_to_read(annotation: Any) -> dict[str, Any]:
    """The arguments of `add_argument` for a type. Of a union, the first type counts."""
    is_union = typing.get_origin(annotation) not in (None, list, Literal)
    kind, *others = typing.get_args(annotation) if is_union else [annotation]
    is_optional, inner = type(None) in others, typing.get_args(kind)
    if typing.get_origin(kind) is list:
        return {"type": _READERS.get(inner[0], inner[0]), "nargs": "*" if is_optional else "+"}
    options: dict[str, Any] = {"nargs": "?", "const": True} if kind is bool else {}
    if typing.get_origin(kind) is Literal:
        kind, options["choices"] = type(inner[0]), [*inner, *[None] * is_optional]
    read = _READERS.get(kind, kind)
    return options | {"type": _or_none(read) if is_optional else read}


def _or_none(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """Lets `--field none` take back what a recipe has set."""

    def read_or_none(text: str) -> Any:
        return None if text.lower() in ("none", "null") else read(text)

    read_or_none.__name__ = read.__name__  # argparse's message names it
    return read_or_none


def _truth(text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return _TRUTHS[text.lower()]


_READERS: dict[Any, Any] = {bool: _truth, int: whole_number}
_METAVARS = {"_truth": "BOOL", "whole_number": "N", "float": "X"}
