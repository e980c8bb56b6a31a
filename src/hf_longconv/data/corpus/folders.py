"""Finds a corpus's files, and which split each belongs to."""

import os
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

from hf_longconv.common.wording import some_of
from hf_longconv.data.containers import NOT_DATA, plain_suffix
from hf_longconv.data.splits import Spellings
from hf_longconv.data.tables import TABLE_SUFFIXES
from hf_longconv.data.walking import files_of, is_data

_SUFFIXES = (".txt", ".text", ".md", ".raw", ".tokens", *TABLE_SUFFIXES)


def part_pattern(spellings: Sequence[str]) -> re.Pattern[str]:
    """A pattern for the name of a split's file or folder, such as `wiki.valid.raw` or `test-00000.parquet`."""
    return re.compile(rf"([\w-]+\.)?({'|'.join(spellings)})([-_]?\d[\w-]*)?(\.\w+)*", re.IGNORECASE)


def list_files(*paths: Path, ignored: Collection[Path] = ()) -> list[str]:
    """Lists each path that is a file, whatever its name, and each folder's text files and tables, at any depth.

    The `ignored` paths, which must be resolved, are left out of folders.
    """
    for path in paths:
        if not (path.is_file() or path.is_dir()):
            raise FileNotFoundError(f"{path} is not a file or a folder")
    files = [str(path) for path in paths if path.is_file()]
    files += _only_data([name for path in paths if path.is_dir() for name in _walk(path, ignored)])
    if not files:
        raise FileNotFoundError(f"{paths[0]} holds no {', '.join(_SUFFIXES)} files")
    return files


def split_folder(
    root: Path, replaced: Collection[str], ignored: Collection[Path], spellings: Spellings
) -> dict[str, list[str]]:
    """Lists the files of each split in `root`, whose files or subfolders are named for the splits.

    If none is named `train`, then all the other files are for training. The `replaced` splits, whose files the user has
    named apart, are left out.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder")
    kept = (path for path in sorted(root.iterdir()) if root.resolve() / path.name not in ignored)
    entries = [path.name for path in kept if not NOT_DATA.match(path.name)]
    parts = {split: list(filter(part_pattern(words).fullmatch, entries)) for split, words in spellings.items()}
    named = {name for names in parts.values() for name in names}
    others = [name for name in entries if name not in named]
    if parts["train"] and others:
        warnings.warn(f"{root} has a part named train, so {some_of(others)} will not be read", stacklevel=2)

    files = {}
    for split, names in parts.items():
        if split in replaced:
            continue
        if len({plain_suffix(name) for name in names}) > 1:  # as WikiText's two forms, which would repeat each other
            names = [name for name in names if plain_suffix(name) in map(plain_suffix, parts["train"])]
            if split == "train" or not names:
                raise ValueError(f"{root} has {some_of(parts[split])}; choose one with --{split}_file")
        if names:
            files[split] = list_files(*(root / name for name in names), ignored=ignored)
    if not parts["train"] and (rest := _only_data([file for name in others for file in _walk(root / name, ignored)])):
        files["train"] = rest
        _refuse_pooled_splits(rest, spellings)
    if not (files or named):
        raise FileNotFoundError(f"{root} holds no {', '.join(_SUFFIXES)} files")
    return files


def _walk(path: Path, ignored: Collection[Path]) -> list[str]:
    return [str(file) for file in files_of(path, ignored) if is_data(file.relative_to(path))]


def _refuse_pooled_splits(files: list[str], spellings: Spellings) -> None:
    """Raises if the names of the training files show that held-out data is among them."""
    start = len(os.path.commonpath(files))

    def named(*words: str) -> list[str]:
        """The files that have one of `words` in the part of their path that they do not all share."""
        pattern = re.compile(rf"(?<![a-z])({'|'.join(words)})(?![a-z])", re.IGNORECASE)
        return [name for name in files if pattern.search(name, start)]

    if named(*spellings["train"]) and (held_out := named(*spellings["validation"], *spellings["test"])):
        raise ValueError(
            f"{some_of(held_out)} would be trained on. Name the splits with --train_file and --validation_file, "
            "or pass the whole folder as --train_file"
        )


def _only_data(files: list[str]) -> list[str]:
    """Keeps the text files and tables, and warns of the others."""
    if unknown := [name for name in files if plain_suffix(name) not in _SUFFIXES]:
        warnings.warn(f"{some_of(unknown)} will not be read: only {', '.join(_SUFFIXES)} files are", stacklevel=2)
    return [name for name in files if plain_suffix(name) in _SUFFIXES]
