"""Reads texts, and pairs of texts."""

import io
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from hf_longconv.data import class_files
from hf_longconv.data.corpus.folders import list_files
from hf_longconv.data.corpus.plain_text import read_pieces
from hf_longconv.data.examples import Example
from hf_longconv.data.other_kinds import refuse_binary
from hf_longconv.data.sequence_files import SequenceFields, is_sequence_file
from hf_longconv.data.splits import SPLITS, files_in_folder
from hf_longconv.data.tables import Row, is_table, read_table, text_of
from hf_longconv.data.text_files import START, TextReader
from hf_longconv.modalities.reader import Reader


class TextFiles(Reader):
    """Reads texts in tables or in files of their own. An example's content is a list of one or two texts."""

    plural, column = "texts", "texts"

    def suffixes(self) -> Collection[str]:
        return [".txt"]

    def columns(self) -> list[str]:
        return [self.options.text_column_name or "text", *filter(None, [self.options.text_pair_column_name])]

    def has_pairs(self) -> bool:
        """Whether each example is two texts."""
        return len(self.columns()) == 2

    def from_file(self, content: bytes, name: str) -> list[str]:
        refuse_binary(name, content)
        return ["".join(TextReader(io.BytesIO(content), name, self.options.encoding))]

    def from_cells(self, cells: list[Any], place: str, folder: Path) -> list[str]:
        return [text_of(cell, place) for cell in cells]

    def feature(self) -> Any:
        import datasets

        return datasets.List(datasets.Value("string"))

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]] | None:
        try:
            return root.resolve().name, files_in_folder(root)
        except FileNotFoundError:
            has_splits = any((root / split).exists() for split in SPLITS)
            if has_splits or not class_files.holds_sequence_files(root, self.options.encoding):
                raise
        return root.resolve().name, {"train": [root]}

    def describe_source(self, path: Path) -> str:
        if class_files.holds_sequence_files(path, self.options.encoding):
            return "the label from the name of each file, or of its folder"
        if path.is_file() and is_sequence_file(path, self.options.encoding):
            return "the label from the last field of each record's header"
        return super().describe_source(path)

    def read_labelled(self, path: Path) -> Iterator[Example]:
        if class_files.holds_sequence_files(path, self.options.encoding):
            return self._from_sequences(class_files.read_class_files(path, self.options.encoding), path)
        return super().read_labelled(path)

    def read_unlabelled(self, path: Path) -> Iterator[Example]:
        if path.is_file() and class_files.holds_sequence_files(path, self.options.encoding):  # an archive
            return self._from_sequences(class_files.read_sequence_files(path, self.options.encoding), path)
        return super().read_unlabelled(path)

    def _from_sequences(self, examples: Iterator[Example], path: Path) -> Iterator[Example]:
        if self.has_pairs():
            raise ValueError(f"{path} holds single sequences, and no pairs")
        return (x._replace(content=self.from_cells(x.content, x.place, path)) for x in examples)

    def unlabelled_files(self, folder: Path) -> Iterable[Path]:
        return map(Path, list_files(folder))

    def read_whole_file(self, file: Path, is_named: bool) -> list[str] | None:
        if is_table(file, self.options.encoding):
            return None
        if is_named and self._has_columns(file, self.columns(), self.columns() != ["text"]):
            return None
        return ["".join(piece for piece, _ in read_pieces(file, self.options.encoding, START, False))]

    def _has_columns(self, file: Path, columns: list[str], must: bool = False) -> bool:
        try:
            return any(read_table(file, columns, self.options.encoding))
        except ValueError:
            if must:
                raise
            return False

    def record_of(self, row: Row, file: Path) -> dict[str, Any]:
        is_sequence = isinstance(row.record, SequenceFields)  # which may be a chromosome
        return {"id": row.record["id"]} if is_sequence else row.record

    def holds_sequences(self, path: Path) -> bool:
        encoding = self.options.encoding
        return class_files.holds_sequence_files(path, encoding) or (path.is_file() and is_sequence_file(path, encoding))

    def use_trained_columns(self, trained: list[Any] | None, path: Path) -> None:
        """Reads the columns that the model was `trained` on, unless flags name others.

        A model of single texts falls back on `text` if the file lacks its column.
        """
        first, second = trained or ("text", None)
        if second or first == "text" or self._has_columns(Path(list_files(path)[0]), [first]):
            self.options.text_column_name = self.options.text_column_name or first
            self.options.text_pair_column_name = self.options.text_pair_column_name or second
