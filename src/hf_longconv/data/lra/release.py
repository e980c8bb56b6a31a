"""Finds the release's files, which people unpack at different depths."""

import filecmp
import os
from pathlib import Path

GENERATED_MARK = "generated.json"  # beside files that this package's generators wrote
_HUGE_FOLDERS = {"imgs", "metadata"}


def find(root: Path, name: str) -> Path:
    """The one file or folder under `root`, or `root` itself, whose path ends in `name`."""
    if not root.is_dir():
        raise FileNotFoundError(f"{root} is not a folder" + (": unpack it first" if root.exists() else ""))
    matches: dict[Path, Path] = {}  # by their resolved paths
    visited = set()
    for top, subfolders, files in os.walk(root.absolute(), followlinks=True):
        visited.add((folder := Path(top)).resolve())
        subfolders[:] = [sub for sub in subfolders if not (sub in _HUGE_FOLDERS or (folder / sub).resolve() in visited)]
        matches |= {path.resolve(): path for path in (folder, *map(folder.joinpath, files)) if path.match(name)}
    if not matches:
        raise FileNotFoundError(f"found no {name} at any depth under {root}")
    first, *others = sorted(matches.values(), key=lambda path: (len(path.parts), path))
    # The release has ListOps twice.
    if not all(filecmp.cmp(first, other, shallow=False) for other in others):
        listed = ", ".join(sorted(map(str, matches)))
        raise ValueError(f"found {name} more than once, and not as copies: {listed}. Name one of the folders")
    return first
