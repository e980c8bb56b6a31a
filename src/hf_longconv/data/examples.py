"""Labelled examples, kept on disk as `datasets` objects, so that no reader needs more than a row of memory."""

import ast
import hashlib
import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, TypedDict

import numpy
from datasets import Dataset, Features, List, NamedSplit, Value
from datasets.exceptions import DatasetGenerationError
from PIL import Image

_FORMAT = 2  # raise it when a reader's rows change, so that older caches are not used
_WHOLE_NUMBER = re.compile(r"-?\d+(\.0+|,00?|\.\d+[eE][+-]?\d+)")
# A list as Python, JSON, numpy (and so `datasets`) or R writes it to CSV. numpy leaves out the commas.
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ITEM = re.compile(rf"(?:np\.(?:\w+\()?)?({_QUOTED}|-?\d+(?:\.\d*)?(?:e[+-]\d+)?|[Tt]rue|[Ff]alse|\.\.\.)[_)]?")
_LIST = re.compile(rf"\[\s*({_ITEM.pattern}([\s,]++|(?=\])))*+\]|(c?\(|\{{)\s*(({_QUOTED})[\s,]*+)++[)}}]")
_FEATURES = Features(
    texts=List(Value("string")), image=Value("binary"), labels=List(Value("string")), unreadable=Value("string")
)


class Example(TypedDict, total=False):
    texts: list[str]  # one, or a pair
    image: bytes  # a file's content
    labels: list[str]
    unreadable: str  # the name of an image that is to be skipped


def label_names(value: Any, place: str) -> list[str]:
    """A cell as a list of labels. Only a list can hold none, or several."""
    if isinstance(value, str) and _LIST.fullmatch(value.strip()):
        value = [_item(item, place) for item in _ITEM.findall(value)]
    if isinstance(value, list):
        items = (int(item) if isinstance(item, bool) else item for item in value)
        return [name for item in items for name in label_names(item, place)]
    name = "" if value is None or value != value else str(value).strip()
    if not name or isinstance(value, dict):
        raise ValueError(f"{place} has no label")
    if _WHOLE_NUMBER.fullmatch(name):  # as a spreadsheet or pandas may write a class's number
        number = float(name.replace(",", "."))
        return [str(int(number)) if number.is_integer() else name]
    return [name]


def _item(spelling: str, place: str) -> Any:
    if spelling == "...":
        raise ValueError(f"{place} has a list of labels that numpy has cut short; save the data as JSON Lines")
    if spelling.lower() in ("true", "false"):
        return spelling.lower() == "true"
    return spelling.removesuffix(".") if spelling[0] not in "'\"" else ast.literal_eval(spelling)


def one_of(labels: Collection[str], value: str, place: str) -> list[str]:
    names = label_names(value, place)
    if names[0] not in labels:
        raise ValueError(f"{place} has the label {value!r}, which is not one of {', '.join(labels)}")
    return names


def image_example(content: bytes | None, name: str, labels: list[str]) -> Example:
    try:
        with Image.open(io.BytesIO(content or b"")) as image:
            image.load()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return {"unreadable": name}
    return {"image": content or b"", "labels": labels}


def collect(read: Callable[[], Iterable[Example]], sources: Iterable[Path], *settings: object) -> tuple[Dataset, int]:
    """The examples, and how many images were skipped. They are read again only if a source or a setting changes."""
    fingerprint = hashlib.sha256(repr((_FORMAT, settings)).encode())
    for path in sources:
        status = path.stat() if path.exists() else None
        fingerprint.update(repr((path.absolute(), status and (status.st_size, status.st_ctime_ns))).encode())

    def rows() -> Iterator[dict[str, Any]]:
        empty, blank = True, dict.fromkeys(_FEATURES)
        for example in read():
            empty = False
            yield {**blank, **example}
        if empty:
            raise ValueError(f"found no examples in {settings[0]}")

    try:
        # The progress bar shows the split's name, and by default that is "train" for any file.
        dataset = Dataset.from_generator(
            rows, _FEATURES, split=NamedSplit("one"), fingerprint=fingerprint.hexdigest()[:32], writer_batch_size=32
        )
    except DatasetGenerationError as error:
        raise error.__cause__ or error from None
    names = dataset["unreadable"][:]
    skipped = [name for name in names if name is not None]
    if skipped:
        report = f"{len(skipped)} of {len(names)} images are unreadable: {', '.join(skipped[:5])}"
        if len(skipped) == len(names):
            raise ValueError(report)
        warnings.warn(f"{report}. They are skipped.", stacklevel=2)
        dataset = dataset.select([index for index, name in enumerate(names) if name is None])
    return dataset, len(skipped)


def sample_rows(rows: Dataset, count: int | None) -> Dataset:
    """Random, because files are often sorted by label."""
    if count is None or count >= len(rows):
        return rows
    return rows.select(numpy.random.default_rng(0).choice(len(rows), count, replace=False), keep_in_memory=True)
