"""Handles texts that are longer than a model reads.

They are never tokenised whole, because a tokenizer takes over 300 bytes of memory for each character.
"""

import math
import warnings
from typing import Any

import numpy

_MOST_SAMPLED_TEXTS = 300
_SPARE_TOKENS = 256  # a cut can change the tokens just before it
_SHORT_TEXT = 2**14  # characters
_MOST_CHARACTERS_A_TOKEN = 64
LONGEST_UNCUT_TEXT = 10**6  # bytes. A batch is padded to its longest row, so one such text costs gigabytes


def shortened(tokenizer: Any, text: str, limit: float) -> str:
    """A part of `text` that gives the same `limit` tokens as the whole, on the side that `tokenizer` keeps."""
    wanted = limit + _SPARE_TOKENS
    size = int(max(_SHORT_TEXT, min(2 * wanted, len(text))))
    largest = max(64 * _SHORT_TEXT, _MOST_CHARACTERS_A_TOKEN * wanted)
    while size < len(text):
        part = text[-size:] if tokenizer.truncation_side == "left" else text[:size]
        if size >= largest or len(tokenizer(part, verbose=False).input_ids) > wanted:
            return part
        size *= 2
    return text


def is_cut(tokenizer: Any, texts: list[str], limit: int) -> bool:
    """Whether a text, or a pair of them, has more than `limit` tokens."""
    parts = [shortened(tokenizer, text, limit) for text in texts]
    return parts != texts or len(tokenizer(*parts, verbose=False).input_ids) > limit


def warn_of_cut_texts(tokenizer: Any, rows: Any, split: str) -> None:
    """Says how many of `rows` lose their end. Among many long ones, it counts a sample that spans their lengths."""
    from pyarrow import compute

    limit, sizes = tokenizer.model_max_length, list[int]()
    for batch in rows.select_columns("texts").with_format("arrow").iter(256):
        lengths = compute.binary_length(compute.list_flatten(batch["texts"])).to_numpy()
        sizes += lengths.reshape(len(batch), -1).sum(1).tolist()
    # A token takes at least a byte, and a tokenizer adds a few of its own.
    long = [row for row in numpy.argsort(sizes)[::-1].tolist() if sizes[row] + 8 > limit]
    sample = long[:: math.ceil(len(long) / _MOST_SAMPLED_TEXTS) or 1]
    if cut := sum(is_cut(tokenizer, rows[row]["texts"], limit) for row in sample):
        count = f"{cut:,}" if sample == long else f"about {round(cut / len(sample) * len(long)):,}"
        share = f"{count} of the {len(rows):,} {split} texts"
        warnings.warn(f"{share} are cut to {limit:,} tokens; --max_seq_length sets that", stacklevel=1)


def refuse_huge_texts(dataset: Any, name: str) -> None:
    """Raises if a text is too long to be read uncut. `name` is the split's, for the message."""
    from pyarrow import compute

    texts = dataset.data["texts"]
    index = compute.index(compute.greater(compute.binary_length(compute.list_flatten(texts)), LONGEST_UNCUT_TEXT), True)
    if index.as_py() >= 0:
        row, column = divmod(index.as_py(), len(texts[0]))
        raise ValueError(
            f"{name}, row {row + 1}: the text {texts[row][column].as_py()[:30]!r}... is above the limit of "
            f"{LONGEST_UNCUT_TEXT:,} bytes. Remove it, or pass --max_seq_length to say how many tokens of each to read"
        )
