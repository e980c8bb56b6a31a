"""An example as the readers give it, and the reading of its labels."""

import ast
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy

_WHOLE_NUMBER = re.compile(r"-?\d+(\.0+|,00?|\.\d+[eE][+-]?\d+)")
# A list as Python, JSON, numpy (and so `datasets`) or R writes it to CSV. numpy leaves out the commas.
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ITEM = re.compile(rf"(?:np\.(?:\w+\()?)?({_QUOTED}|-?\d+(?:\.\d*)?(?:e[+-]\d+)?|[Tt]rue|[Ff]alse|\.\.\.)[_)]?")
_LIST = re.compile(rf"\[\s*({_ITEM.pattern}([\s,]++|(?=\])))*+\]|(c?\(|\{{)\s*(({_QUOTED})[\s,]*+)++[)}}]")


class Example(NamedTuple):
    """One row of a data set, or of a file to apply a model to."""

    place: str  # the file and the line, for messages
    content: Any  # as its modality keeps it: a list of texts, or the bytes of an image's file
    labels: Sequence[str] = ()
    record: Any = None  # the columns that the output of `predict` repeats


def label_names(value: Any, place: str) -> list[str]:
    """Reads a cell as a list of labels. Only a cell that holds a list can give none, or several."""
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
    """Reads one item of a list that was written as text."""
    if spelling == "...":
        raise ValueError(f"{place} has a list of labels that numpy has cut short; save the data as JSON Lines")
    if spelling.lower() in ("true", "false"):
        return spelling.lower() == "true"
    return spelling.removesuffix(".") if spelling[0] not in "'\"" else ast.literal_eval(spelling)


def one_of(labels: Collection[str], value: str, place: str) -> list[str]:
    """Reads a cell as `label_names` does, and raises unless its first label is among `labels`."""
    names = label_names(value, place)
    if names[0] not in labels:
        raise ValueError(f"{place} has the label {value!r}, which is not one of {', '.join(labels)}")
    return names


def sample_rows(rows: Any, count: int | None) -> Any:
    """A seeded random sample of a data set's rows, or all with no `count`. Files are often sorted by label."""
    if count is None or count >= len(rows):
        return rows
    return rows.select(numpy.random.default_rng(0).choice(len(rows), count, replace=False), keep_in_memory=True)
