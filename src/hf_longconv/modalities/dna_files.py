"""Recognises and reads DNA and RNA."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data import bases, class_files, class_folders
from hf_longconv.data.delimited import find_columns
from hf_longconv.data.tables import read_table
from hf_longconv.data.walking import is_collection
from hf_longconv.modalities.text_files import TextFiles

_SAMPLED_ROWS, _SAMPLED_LETTERS = 100, 10_000


class DnaFiles(TextFiles):
    """Reads bases, wherever texts may be. An example's content is one or two sequences, with no whitespace."""

    plural = "DNA sequences"

    def recognises(self, path: Path) -> bool:
        try:
            return _are_dna(self._first_texts(path))
        except ValueError:  # it is of another kind, whose reader names any fault
            return False

    def _first_texts(self, path: Path) -> Iterator[object]:
        encoding = self.options.encoding
        if class_files.holds_sequence_files(path, encoding):
            return (example.content[0] for example in class_files.read_sequence_files(path, encoding))
        if not is_collection(path):
            return (row.values[0] for row in read_table(path, self.columns(), encoding))
        has_texts = ".txt" in class_folders.suffixes_in(path)
        files = class_folders.labelled_members(path, self.suffixes()) if has_texts else ()
        return (TextFiles(self.options).from_member(member, str(name))[0] for name, member in files)

    def recognises_dataset(self, rows: Any) -> bool:
        try:
            index, *_ = find_columns(rows.column_names, self.columns(), "")
        except ValueError:
            return False
        name = rows.column_names[index]
        is_text = getattr(rows.features[name], "dtype", None) in ("string", "large_string")
        return is_text and _are_dna(rows[:_SAMPLED_ROWS][name])

    def from_file(self, content: bytes, name: str) -> list[str]:
        return [bases.checked_dna(text, name) for text in super().from_file(content, name)]

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> list[str]:
        return [bases.checked_dna(text, place) for text in super().from_cells(cells, place, folder)]

    def read_whole_file(self, file: Path, is_named: bool) -> list[str] | None:
        if (texts := super().read_whole_file(file, is_named)) is None:
            return None
        content = self.from_cells(texts, str(file), file.parent)
        if is_named and "\n" in texts[0].strip():
            advice = "If each is a sequence of its own, add a first line with the word `sequence`"
            warnings.warn(f"the lines of {file} are read as one sequence. {advice}", stacklevel=1)
        return content


def _are_dna(cells: Iterable[object]) -> bool:
    sample = list(itertools.islice(cells, _SAMPLED_ROWS))
    texts = [cell[:_SAMPLED_LETTERS] for cell in sample if isinstance(cell, str)]
    return bases.are_plainly_dna(texts)
