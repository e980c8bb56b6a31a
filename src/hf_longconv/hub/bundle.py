"""Copies some classes, and every definition that they use, into one file that runs without this package."""

import ast
import functools
import importlib.util
import sys
import textwrap
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hf_longconv.hub.specialise import LINE_LENGTH, specialise, with_methods

_OURS = ("hf_longconv", "flashbutterfly")
# A definition in one of these takes the place of any other of its name.
_STAND_INS = ("flashbutterfly.portable", "hf_longconv.portable.layers", "hf_longconv.portable.transformers")
# Torch and Transformers look for these. Any other member of a class is left out unless the file mentions it.
_HOOKS = {"forward", "generate", "preprocess", "post_init", "_init_weights", "validate", "dummy_inputs"}
_HOOKS |= {"save_pretrained", "register_for_auto_class", "resize_token_embeddings"}
_ALWAYS_THERE = {"math", "torch", "nn", "functional", "Tensor", "Any", "dict", "list", "str", "slice"}  # no definitions
_WRITTEN_FOR = "WRITTEN_FOR"  # the empty dict of `portable/transformers.py`, which is filled with the fixed fields


class _Import(NamedTuple):
    module: str
    name: str | None  # None for the module itself


class _Definition(NamedTuple):
    module: str
    line: int
    text: str


def bundle(classes: Iterable[type], fixed: Mapping[str, Any], heading: str) -> str:
    """Returns the source of a file that defines `classes`, for configs whose `fixed` fields have these values."""
    config = types.SimpleNamespace(**fixed)
    known = {"config": config, "settings": config, "self": types.SimpleNamespace(config=config, settings=config)}

    @functools.cache
    def specialised(definition: _Definition) -> str:
        """Returns a definition's source without the branches that the `fixed` values rule out."""
        names = getattr(sys.modules.get(definition.module), "__dict__", {})
        tables = {name: value for name, value in names.items() if name.isupper()}
        return specialise(definition.text, tables | known | {"may_cut": lambda: False})

    wanted = _HOOKS | fixed.keys()
    while True:  # repeat, as a method that is included may call others that are not yet
        texts, imports = _gather(classes, lambda definition: with_methods(specialised(definition), wanted))
        source = "\n\n\n".join(texts).replace(f"{_WRITTEN_FOR} = {{}}", _literal(_WRITTEN_FOR, fixed))
        mentioned = {node.attr for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)}
        if mentioned <= wanted:
            return f'"""{heading}"""\n\n{_import_lines(imports)}\n\n{source}\n'
        wanted.update(mentioned)


def _gather(classes: Iterable[type], text_of: Callable[[_Definition], str]) -> tuple[list[str], set[_Import]]:
    """Returns the definitions that the classes need, each after those that it uses, and their imports."""
    meanings, texts = dict[str, _Definition | _Import](), dict[_Definition, str]()
    started = set[_Definition]()

    def include(module: str, name: str) -> None:
        """Adds the definition or the import behind `name`, and all that a definition uses."""
        if (meaning := _resolve(module, name)) is None:
            return
        if meanings.setdefault(name, meaning) != meaning:
            raise ImportError(f"`{name}` would have two meanings in a checkpoint's code; rename it in {module}")
        if isinstance(meaning, _Definition) and meaning not in started:
            started.add(meaning)
            text = text_of(meaning)
            for node in ast.walk(ast.parse(text)):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
                    include(meaning.module, node.id)
            texts[meaning] = text

    for cls in classes:
        include(cls.__module__, cls.__name__)
    constants = [text for text in texts.values() if _is_constant(text)]
    others = [text for text in texts.values() if text not in constants]
    return ["\n".join(constants), *others], {meaning for meaning in meanings.values() if isinstance(meaning, _Import)}


def _is_constant(text: str) -> bool:
    """Whether a statement is an assignment that uses no other definition, so it can go at the top of the file."""
    (statement,) = ast.parse(text).body
    names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    return isinstance(statement, ast.Assign | ast.AnnAssign) and names <= _ALWAYS_THERE


@functools.cache
def _read(module: str) -> dict[str, _Definition | _Import]:
    """Returns the definition or the import behind each of a module's top-level names."""
    source = Path(getattr(importlib.util.find_spec(module), "origin", "")).read_text(encoding="utf-8")
    lines, names = source.splitlines(), dict[str, _Definition | _Import]()
    for node in ast.parse(source).body[1:]:
        if isinstance(node, ast.Import):
            names |= {alias.name: _Import(alias.name, None) for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {alias.name: _Import(str(node.module), alias.name) for alias in node.names}
        else:
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))) - 1
            while lines[first - 1].startswith("#"):
                first -= 1
            definition = _Definition(module, first, "\n".join(lines[first : node.end_lineno]))
            names |= dict.fromkeys(_defined_by(node), definition)
    return names


def _defined_by(statement: ast.stmt) -> set[str]:
    """The names that a statement binds in its own scope."""
    if isinstance(statement, ast.ClassDef | ast.FunctionDef):
        return {statement.name}
    nodes = list(ast.walk(statement))
    imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    return imported | {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _resolve(module: str, name: str) -> _Definition | _Import | None:
    """What a name means in a module: a definition of ours, another library's, or None for a local or a built-in."""
    if (meaning := _read(module).get(name)) is None:
        return None
    for stand_in in (_read(stand_ins).get(name) for stand_ins in _STAND_INS):
        if isinstance(stand_in, _Definition) or (stand_in and meaning.module == "hf_longconv.versions"):
            return stand_in
    if isinstance(meaning, _Definition) or meaning.module.partition(".")[0] not in _OURS:
        return meaning
    if meaning.module.endswith("transformers_internals") or (found := _resolve(meaning.module, name)) is None:
        raise ImportError(f"a checkpoint's code cannot hold `{name}` of {module}: it is a module, or needs a stand-in")
    return found


def _literal(name: str, values: Mapping[str, Any]) -> str:
    entries = textwrap.wrap(
        ", ".join(f"{key!r}:\0{value!r}".replace(" ", "\0") for key, value in values.items()), LINE_LENGTH - 4
    )
    return "\n    ".join([f"{name} = {{", *entries]).replace("\0", " ").replace("'", '"') + "\n}"


def _import_lines(imports: set[_Import]) -> str:
    lines = sorted(f"import {module}" for module, name in imports if name is None)
    for module in sorted({module for module, name in imports if name}):
        lines.append(import_line(module, [name for source, name in imports if name and source == module]))
    return "\n".join(lines)


def import_line(module: str, names: Iterable[str], indent: str = "") -> str:
    """The statement `from module import names`, on several lines if one would be too long."""
    listed, inner = ", ".join(sorted(names)), f"{indent}    "
    if len(line := f"{indent}from {module} import {listed}") <= LINE_LENGTH:
        return line
    wrapped = textwrap.fill(listed, LINE_LENGTH, initial_indent=inner, subsequent_indent=inner)
    return f"{indent}from {module} import (\n{wrapped}\n{indent})"
