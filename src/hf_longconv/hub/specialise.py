"""Cuts a definition's source down to what one config uses. It edits the text, so comments and layout stay.

- A statement below the comment `PACKAGE_ONLY` is removed.
- An `if`, or a conditional expression, whose test follows from the known values is replaced by its branch.
- A dict below the comment `ONE_ENTRY` keeps only the entry of the known field that the comment names.
- A docstring keeps only its first paragraph, and what only a type checker reads is removed.
"""

import ast
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

LINE_LENGTH = 120
PACKAGE_ONLY = "# Not in a checkpoint's code."
ONE_ENTRY = re.compile(r"# A checkpoint's code has only the entry of its `(\w+)`\.\n")
# Decorators and a base class that only the package needs, and comments for mypy.
_PACKAGE_PARTS = re.compile(r" *@(strict|accepts_past_key_values)\n|\(Listed\)|\bListed, |  # type: ignore\S*")
_UNKNOWN = object()
_Edit = tuple[int, int, str]  # the start and the end of some characters, and their replacement


def specialise(text: str, known: Mapping[str, Any]) -> str:
    """Cuts down one top-level statement. A test may use the `known` names; an attribute that they lack is unknown."""
    if chosen := ONE_ENTRY.search(text):
        (table,) = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Dict))
        entries = {ast.literal_eval(key or ""): ast.unparse(x) for key, x in zip(table.keys, table.values, strict=True)}
        key = getattr(known["config"], chosen[1])
        return ONE_ENTRY.sub("", f'{text[: _Source(text).span(table)[0]]}{{"{key}": {entries[key]}}}')
    while edit := next(_Source(text).edits(known), None):
        text = text[: edit[0]] + edit[2] + text[edit[1] :]
    return _PACKAGE_PARTS.sub("", text)


def with_methods(text: str, wanted: Collection[str]) -> str:
    """Leaves out a class's methods, except the `wanted` ones and special ones such as `__init__`."""
    (statement,), source = ast.parse(text).body, _Source(text)
    for member in reversed(statement.body) if isinstance(statement, ast.ClassDef) else ():
        if isinstance(member, ast.FunctionDef) and member.name not in wanted and not member.name.startswith("__"):
            start, end = source.whole_lines([member])
            text = text[:start] + text[end:]
    return re.sub(r"\n{3,}", "\n\n", text).strip("\n")


def _unparsed(node: ast.AST) -> str:
    text = ast.unparse(node)
    return text if '"' in text else text.replace("'", '"')


def _truth(test: ast.expr, known: Mapping[str, Any]) -> Any:
    """Evaluates `test` with the `known` names. Returns True, False or `_UNKNOWN`."""
    if isinstance(test, ast.BoolOp):
        decisive, values = isinstance(test.op, ast.Or), [_truth(part, known) for part in test.values]
        return decisive if decisive in values else _UNKNOWN if _UNKNOWN in values else not decisive
    try:  # our own source, with nothing in reach but `known`
        return bool(eval(compile(ast.Expression(test), "<test>", "eval"), {"__builtins__": {}}, dict(known)))
    except (NameError, AttributeError):
        return _UNKNOWN


class _Source:
    def __init__(self, text: str) -> None:
        self._text, self._lines = text, [*text.splitlines(True), ""]

    def span(self, node: Any) -> tuple[int, int]:
        """Where a node starts and ends, in characters. The parser counts a line's bytes."""
        start, end = (
            self._line_start(line) + len(self._lines[line - 1].encode()[:column].decode())
            for line, column in ((node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset))
        )
        return start, end

    def _line_start(self, line: int) -> int:
        return sum(map(len, self._lines[: line - 1]))

    def whole_lines(self, statements: list[Any]) -> tuple[int, int]:
        """The span of some statements, with their decorators and the comments above."""
        first = min(part.lineno for part in (statements[0], *getattr(statements[0], "decorator_list", ())))
        while self._lines[first - 2].lstrip().startswith("#"):
            first -= 1
        return self._line_start(first), self._line_start(statements[-1].end_lineno + 1)

    def edits(self, known: Mapping[str, Any]) -> Iterator[_Edit]:
        """Yields every edit that applies. Making one shifts the text, so the others must then be found again."""
        for node in ast.walk(ast.parse(self._text)):
            if isinstance(node, ast.IfExp) and (truth := _truth(node.test, known)) is not _UNKNOWN:
                yield self._replacing(node, node.body if truth else node.orelse)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "cast":
                yield self._replacing(node, node.args[1])
            elif isinstance(node, ast.ClassDef | ast.FunctionDef):
                yield from self._header_edits(node)
            for block in (getattr(node, name, []) for name in ("body", "orelse") if not isinstance(node, ast.expr)):
                for before, statement in zip([None, *block], block, strict=False):
                    yield from self._statement_edits(statement, before, isinstance(node, ast.ClassDef), known)

    def _replacing(self, node: ast.expr, part: ast.expr) -> _Edit:
        return *self.span(node), self._text[slice(*self.span(part))]

    def _header_edits(self, node: ast.ClassDef | ast.FunctionDef) -> Iterator[_Edit]:
        if re.search(r"\n\n|Args:", ast.get_docstring(node) or ""):
            summary = re.split(r"\n\n|\s*Args:", self._text[slice(*self.span(node.body[0]))][3:-3])[0]
            yield (*self.span(node.body[0]), f'"""{summary}"""') if summary else (*self.whole_lines(node.body[:1]), "")
        if isinstance(node, ast.FunctionDef) and node.returns is not None:
            for argument in ast.walk(node.args):
                argument.annotation = None  # type: ignore[attr-defined]
            start, indent = f"def {node.name}(", " " * node.col_offset
            header = textwrap.fill(
                f"{start}{_unparsed(node.args)}):",
                LINE_LENGTH,
                initial_indent=indent,
                subsequent_indent=indent + " " * len(start),
            )
            yield self._line_start(node.lineno), self.whole_lines(node.body)[0], f"{header}\n"

    def _statement_edits(
        self, statement: ast.stmt, before: ast.stmt | None, is_member: bool, known: Mapping[str, Any]
    ) -> Iterator[_Edit]:
        start, end = self.whole_lines([statement])
        is_dead = isinstance(before, ast.Return | ast.Raise)
        is_only_a_type = isinstance(statement, ast.AnnAssign) and not (statement.value or is_member)
        if is_dead or is_only_a_type or self._text[start:].lstrip().startswith(PACKAGE_ONLY):
            yield start, end, ""
        elif isinstance(statement, ast.If) and (truth := _truth(statement.test, known)) is not _UNKNOWN:
            yield start, end, self._branch(statement, truth)
        elif isinstance(statement, ast.AnnAssign) and statement.value and not is_member:
            yield self.span(statement.target)[1], self.span(statement.annotation)[1], ""
        elif isinstance(statement, ast.Assign | ast.Return | ast.Raise):
            line, is_wrapped = _unparsed(statement), statement.end_lineno != statement.lineno
            if is_wrapped and statement.col_offset + len(line) <= LINE_LENGTH:  # it has shrunk to one line
                yield *self.span(statement), line

    def _branch(self, statement: ast.If, truth: bool) -> str:
        """The text that stands for an `if` or an `elif` whose test is known."""
        if not (block := statement.body if truth else statement.orelse):
            return ""
        text, indent = self._text[slice(*self.whole_lines(block))], " " * statement.col_offset
        is_elif = self._lines[statement.lineno - 1].lstrip().startswith("elif")
        if block[0].col_offset == statement.col_offset:  # the next `elif`
            return text if is_elif else text.replace("elif", "if", 1)
        return f"{indent}else:\n{text}" if is_elif else textwrap.indent(textwrap.dedent(text), indent)
