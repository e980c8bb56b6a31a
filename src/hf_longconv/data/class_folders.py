"""Finds the examples in `CLASS/FILE` trees, in a folder or an archive."""

import itertools
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath

from hf_longconv.data.walking import Member, is_collection, walk, warn_of_left_out

_UNLABELLED = "unsup"  # IMDB's reviews without a rating
SAMPLED_MEMBERS = 200  # listing a whole archive takes as long as unpacking it


def suffixes_in(root: Path) -> set[str]:
    """The endings of the files in class folders, or of an archive's first files. Empty for any other file."""
    members = itertools.islice(walk(root), None if root.is_dir() else SAMPLED_MEMBERS) if is_collection(root) else ()
    return {member.name.suffix.lower() for member in members if _has_class(member.name)}


def labelled_members(root: Path, suffixes: Collection[str]) -> Iterator[tuple[PurePath, Member]]:
    """Yields each file with one of the `suffixes`, after a name that starts with its class. It warns of the others.

    An archive may wrap its classes in further folders, so there a file's class is the folder that it is in.
    """
    parents, left_out = set(), []  # the first are the folders that hold class folders
    for member in walk(root):
        if not (_has_class(name := member.name) and name.suffix.lower() in suffixes):
            left_out.append(name)
            continue
        if member.open_in_archive:
            parents.add(str(name.parent.parent))
            if len(parents) > 1:  # the test data would be trained on
                raise ValueError(f"{root} holds both {' and '.join(sorted(parents))}. Unpack it, and pass --data_dir")
        yield PurePath(*name.parts[-2:]) if member.open_in_archive else name, member
    warn_of_left_out(root, left_out, f"only {', '.join(suffixes)} files in the folders of classes are")


def _has_class(name: PurePath) -> bool:
    return name.parent.name not in ("", _UNLABELLED)
