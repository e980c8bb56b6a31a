"""Keeps what is slow to compute from a corpus, beside the cache of `datasets`."""

from collections.abc import Callable
from pathlib import Path

import datasets
from filelock import FileLock

from hf_longconv.common.whole_files import writing_folder
from hf_longconv.data.corpus.shards import digest

_FORMAT = 2  # raise it when what is written changes, so that older caches are not used


def cached(key: tuple[object, ...], write: Callable[[Path], object]) -> Path:
    """Returns the cache's folder for `key`, which `write` fills if it does not exist yet.

    One process writes it while the others wait, and it appears only once it is whole. `write` finds in its folder
    whatever an interrupted call has left.
    """
    folder = Path(datasets.config.HF_DATASETS_CACHE, "hf_longconv", f"{key[0]}-{digest(_FORMAT, key)}")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with writing_folder(folder, folder.with_suffix(".partial"), resumes=True) as partial:
                write(partial)
    return folder


def cached_text(key: tuple[object, ...], name: str, compute: Callable[[], str]) -> str:
    """Returns the result of `compute`, which is kept in the file `name` of the cache's folder for `key`."""
    folder = cached(key, lambda partial: (partial / name).write_text(compute(), encoding="utf-8"))
    return (folder / name).read_text(encoding="utf-8")
