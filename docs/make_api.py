"""Writes the reference in `api.md` from the docstrings. Run `python docs/make_api.py` after changing one."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
MARKER = "<!-- docs/make_api.py writes everything below this line from the docstrings. -->"
PACKAGES = ["flashbutterfly", "flashbutterfly.butterfly", "hf_longconv", "hf_longconv.convert"]
_CONSTANTS = {  # which cannot have docstrings
    "flashbutterfly.BACKENDS": "The names that a `backend` argument takes.",
    "flashbutterfly.MAX_LENGTH": "The longest input that `long_conv` takes.",
}
_WIDTH = 120
_SECTION = re.compile(r"^([A-Z][\w ]+):\n((?:    .*\n?)+)", re.MULTILINE)  # a title, and the lines indented below it
_ENTRY = re.compile(r"^    (\*{0,2}\w+): (.*(?:\n        .*)*)", re.MULTILINE)  # `name: text`, in a section


def public_values() -> Iterator[tuple[str, Any]]:
    """Yields each public name, with its package's in front, and its value."""
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            if not inspect.ismodule(value := getattr(package, name)):
                yield f"{package.__name__}.{name}", value


def is_from_package(value: Any) -> bool:
    """Returns whether this project defines a class or function, rather than inheriting it."""
    return getattr(value, "__module__", "").startswith(("hf_longconv", "flashbutterfly"))


def described(value: Any) -> dict[str, str]:
    """Returns the text of each argument or field that a docstring describes, by name."""
    sections = (body for title, body in _SECTION.findall(_docstring(value)) if title != "Returns")
    return {name: text for body in sections for name, text in _ENTRY.findall(body)}


def page() -> str:
    """Returns the whole page: its part above `MARKER` as it is, and the reference."""
    values = dict(public_values())
    blocks = [PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER, "## Arguments that models share"]
    blocks.append("A model takes only those of its base classes' arguments that its signature lists.")
    bases = (base for value in values.values() for base in reversed(getattr(value, "__mro__", ())))
    for base in dict.fromkeys(bases):
        if is_from_package(base) and base not in values.values() and described(base):
            blocks += [f"### `{base.__name__}`", *_prose_and_sections(base, {})]
    blocks.append("## Reference")
    for name, value in values.items():
        blocks += [f"### `{name}`", *_reference(name, value)]
    return "\n\n".join(blocks) + "\n"


def _reference(name: str, value: Any) -> Iterator[str]:
    if not callable(value):
        yield _wrapped(f"{_CONSTANTS[name]} Its value is `{_literal(value)}`.")
    elif dataclasses.is_dataclass(value):
        yield from _config(value)
    else:
        function = value.__init__ if inspect.isclass(value) else value
        if inspect.isfunction(function):
            yield _signature(value.__name__, function)
        yield from _prose_and_sections(value, {})
        if is_from_package(forward := getattr(value, "forward", None)):
            yield _signature("forward", forward)
            yield from _prose_and_sections(forward, {})
            shared = [base.__name__ for base in value.__mro__ if "Forward arguments:" in _docstring(base)]
            links = " and ".join(f"[`{base}`](#{base.lower()})" for base in shared)
            yield _wrapped(f"The other arguments are those of {links}.")


def _config(config: Any) -> Iterator[str]:
    """Yields a config's fields with their defaults, and then what it changes of the fields that it inherits."""
    defaults = {field.name: field.default for field in dataclasses.fields(config)}
    yield from _prose_and_sections(config, defaults)
    fixed = getattr(config, "fixed_fields", {})
    others = inspect.get_annotations(config).keys() - described(config).keys() - fixed.keys()
    changed = {name: value for name, value in defaults.items() if name in others}
    for lead, fields in (("These inherited fields have other defaults", changed), ("These cannot be changed", fixed)):
        if fields:
            yield _wrapped(f"{lead}: {', '.join(f'`{name}={_literal(value)}`' for name, value in fields.items())}.")


def _prose_and_sections(value: Any, defaults: dict[str, Any]) -> Iterator[str]:
    """Yields a docstring as Markdown, in which each section of arguments or fields is a list."""
    yield _SECTION.sub("", _docstring(value)).strip()
    for title, body in _SECTION.findall(_docstring(value)):
        if title == "Returns":
            yield _wrapped(f"**Returns:** {body}")
            continue
        yield f"**{('Fields' if defaults else 'Arguments') if title == 'Args' else title}**"
        entries = (
            f"- `{name}={_literal(defaults[name])}`: {text}" if name in defaults else f"- `{name}`: {text}"
            for name, text in _ENTRY.findall(body)
        )
        yield "\n".join(_wrapped(entry, indent="  ") for entry in entries)


def _signature(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    untyped = inspect.Signature([x.replace(annotation=x.empty) for x in parameters if x.name != "self"])
    call = f"{name}{untyped}".replace("'", '"')
    return f"```text\n{_wrapped(call, indent='    ')}\n```"


def _docstring(value: Any) -> str:
    return inspect.cleandoc(value.__doc__ or "")


def _literal(value: Any) -> str:
    return repr(value).replace("'", '"')


def _wrapped(text: str, indent: str = "") -> str:
    words = " ".join(text.split())
    return textwrap.fill(words, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
