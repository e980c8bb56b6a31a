"""Reads fastText's format: a text on each line, in which the words that start with `__label__` are its labels."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data.containers import plain_suffix
from hf_longconv.data.text_files import Bookmark, open_text

_LABEL = re.compile(r"(?<!\S)__label__(\S+)\s*")
_LABELLED_LINE = re.compile(r"__label__[^\s,;]+\s|.* __label__[^\s,;\"]+[ \t]*(\n|$)")


def is_fasttext(path: Path, top: str) -> bool:
    """Whether the first line in `top` starts or ends with a label. In a CSV or TSV file, that is a class's name."""
    return bool(_LABELLED_LINE.match(top.lstrip())) and plain_suffix(str(path)) not in (".csv", ".tsv")


def read_fasttext(path: Path, encoding: str | None, start: Bookmark) -> Iterator[tuple[str, dict[str, Any], Bookmark]]:
    """Yields each line from `start` on: its place, its `text` and `label`, and a bookmark after it.

    Several labels are a list.
    """
    with open_text(path, encoding, start) as text:
        for line in filter(str.strip, text):
            labels = list(dict.fromkeys(_LABEL.findall(line)))
            fields = {"text": _LABEL.sub("", line).strip(), "label": labels if len(labels) > 1 else "".join(labels)}
            yield f"{path}, line {text.line_number()}", fields, text.bookmark()
