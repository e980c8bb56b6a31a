"""The base class of the readers, which find and read the examples of one kind of input."""

import abc
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any, ClassVar

from hf_longconv.data import class_folders
from hf_longconv.data.examples import Example, label_names
from hf_longconv.data.splits import SPLITS
from hf_longconv.data.tables import Row, describe_columns, read_table
from hf_longconv.data.walking import Member, files_of, is_archive, is_collection, walk, warn_of_left_out


class Reader(abc.ABC):
    """Recognises and reads the files of one kind of input. It knows nothing of models.

    A subclass's module is imported before the flags are checked, so it imports heavy libraries only in methods.

    Args:
        options: The command's flags.

    A stopped run sets `edition` to the one that it began with: see `EDITION` in `training/task.py`.
    """

    plural: ClassVar[str]  # for messages, such as "images"
    column: ClassVar[str]  # the column of a cached data set that holds an example's content
    comes_as_files: ClassVar[bool] = True  # False if only `--data_dir` can name its data
    comes_from_hub: ClassVar[bool] = True
    draws_test_split: ClassVar[bool] = False  # whether a tenth each is drawn for validation and for testing

    def __init__(self, options: Any) -> None:
        self.options, self.edition = options, sys.maxsize

    def recognises(self, path: Path) -> bool:
        """Whether the training data at `path`, a file, a folder or an archive, is plainly of this kind.

        A run with no `--task` takes the first modality that says so, and else reads texts. It looks at little of the
        data, and imports no torch. The flags are not checked yet. An error that it raises ends the run.
        """
        return False

    def recognises_dataset(self, rows: Any) -> bool:
        """As `recognises`, for the training split of a data set on the Hub, which has `rows.features`."""
        return False

    def fills_class_folders(self, path: Path) -> bool:
        """Whether `path` is class folders, or an archive of them, with files of this kind and no texts."""
        found = class_folders.suffixes_in(path)
        return ".txt" not in found and not found.isdisjoint(self.suffixes())

    @abc.abstractmethod
    def suffixes(self) -> Collection[str]:
        """The endings of the files that each hold one example."""

    @abc.abstractmethod
    def columns(self) -> list[str]:
        """The columns of a table that hold an example's content."""

    @abc.abstractmethod
    def from_file(self, content: bytes, name: str) -> Any:
        """An example's content, from the bytes of its file."""

    def from_member(self, member: Member, place: str) -> Any:
        """As `from_file`, for a file that has not been read yet."""
        source = member.source()
        return self.from_file(source.read_bytes() if isinstance(source, Path) else source, place)

    @abc.abstractmethod
    def from_cells(self, cells: list[Any], place: str, folder: Path) -> Any:
        """An example's content, from its cells in a table. A path in a cell starts at `folder`."""

    @abc.abstractmethod
    def feature(self) -> Any:
        """The type of that content, as a feature of `datasets`."""

    def dataset_columns(self, rows: Any) -> list[str]:
        """As `columns`, for a split of a data set on the Hub. It is called before that split is read."""
        return self.columns()

    def reading_settings(self) -> Any:
        """The flags that change what is read from a file. Cached examples are read again if their `repr` changes."""
        return self.columns()

    def is_readable(self, content: Any) -> bool:
        """Whether an example can be used. Training skips and counts the others."""
        return True

    def read_own_format(self, path: Path) -> Iterator[Example] | None:
        """The examples of a file in a format that is neither a table nor class folders. None for any other file."""
        return None

    def find_release(self, root: Path) -> tuple[str, dict[str, list[Path]]] | None:
        """Finds a data set with a layout of its own under `root`. Returns its title and each split's files, or None."""
        return None

    def source_files(self, path: Path) -> list[Path]:
        """Every file that the training data at `path` is read from."""
        return files_of(path)

    def unlabelled_files(self, folder: Path) -> Iterable[Path]:
        """The files of a folder that `predict` reads, in order."""
        return [folder / member.name for member in self._members(folder)]

    def _members(self, root: Path) -> Iterator[Member]:
        """The files of this kind under `root`. It warns of the others."""
        others = []
        for member in walk(root):
            if member.name.suffix.lower() in self.suffixes():
                yield member
            else:
                others.append(member.name)
        warn_of_left_out(root, others, f"only {', '.join(self.suffixes())} files are")

    def read_whole_file(self, file: Path, is_named: bool) -> Any:
        """The content of `file` if it is one example, and else None. `is_named` is false for a file of a folder."""
        member = Member(file.parent, PurePath(file.name))
        return self.from_member(member, str(file)) if file.suffix.lower() in self.suffixes() else None

    def record_of(self, row: Row, file: Path) -> dict[str, Any]:
        """The columns of a table's row that the output repeats."""
        return {name: x.get("path") if isinstance(x, dict) and "bytes" in x else x for name, x in row.record.items()}

    def splits_in(self, path: Path) -> list[str]:
        """The splits of a training file that holds several."""
        return []

    def read_split(self, path: Path, split: str) -> Iterator[Example]:
        """The examples that `path` has for `split`: all of them, unless it holds several splits."""
        return self.read_labelled(path)

    def read_labelled(self, path: Path) -> Iterator[Example]:
        """The examples of a file, of class folders or of an archive of them, each with its labels."""
        if examples := self.read_own_format(path):
            yield from examples
        elif is_collection(path):
            for name, member in class_folders.labelled_members(path, self.suffixes()):
                if (label := name.parts[0]).casefold() in SPLITS[:2]:  # "test" or "dev" may well be a class
                    raise ValueError(f"{path} holds the split {label!r} where a class should be; pass it as --data_dir")
                yield Example(str(path / name), self.from_member(member, str(path / name)), [label])
        else:
            rows = read_table(path, [*self.columns(), self.options.label_column_name], self.options.encoding)
            yield from self.labelled_examples(rows, path.parent)

    def labelled_examples(self, rows: Iterable[Row], folder: Path) -> Iterator[Example]:
        """The examples of rows whose last value is the label."""
        for place, (*cells, label), *_ in rows:
            labels = label_names(label, place)
            yield Example(place, self.from_cells(cells, place, folder), labels)

    def read_unlabelled(self, path: Path) -> Iterator[Example]:
        """The examples of a file, a folder or an archive, each with the record that the output repeats."""
        if is_archive(path):
            is_wrapped = len({member.name.parent.parent for member in self._members(path)}) == 1
            for member in self._members(path):
                name = PurePath(*member.name.parts[-2:]) if is_wrapped else member.name
                yield Example(str(path / name), self.from_member(member, str(path / name)), (), {"file": str(name)})
            return
        for file in self.unlabelled_files(path) if path.is_dir() else [path]:
            if examples := self.read_own_format(file):
                yield from examples
            elif (content := self.read_whole_file(file, file == path)) is not None:
                yield Example(str(file), content, (), {"file": str(file if file == path else file.relative_to(path))})
            else:
                for row in read_table(file, self.columns(), self.options.encoding, whole=True):
                    content = self.from_cells(["" if x is None else x for x in row.values], row.place, file.parent)
                    yield Example(row.place, content, (), self.record_of(row, file))

    def describe_source(self, path: Path) -> str:
        """Says where the labels and the inputs of the training data at `path` are, and which columns are left out."""
        if is_collection(path):
            return "the label from the name of each file's folder"
        if self.read_own_format(path):
            return "the label from the file's own format"
        return describe_columns(path, [*self.columns(), self.options.label_column_name], self.options.encoding, True)

    def problem_type(self, labels: Sequence[Sequence[str]]) -> str | None:
        """The `--problem_type` that the data implies, given each training row's labels. None leaves it open."""
        return None
