"""Shortens a long text before it is tokenised, because a tokenizer takes over 300 bytes for each character."""

from typing import Any

_SPARE_TOKENS = 256  # a cut can change the tokens just before it
_SHORT_TEXT = 2**14  # characters
MOST_CHARACTERS_A_TOKEN = 64


def shortened(tokenizer: Any, text: str, limit: int) -> str:
    """A part of `text` that gives the same `limit` tokens as the whole, on the side that `tokenizer` keeps."""
    wanted = limit + _SPARE_TOKENS
    size, most = max(_SHORT_TEXT, 2 * wanted), max(64 * _SHORT_TEXT, MOST_CHARACTERS_A_TOKEN * wanted)
    while size < len(text):
        part = text[-size:] if tokenizer.truncation_side == "left" else text[:size]
        if size >= most or len(tokenizer(part, verbose=False).input_ids) > wanted:
            return part
        size *= 2
    return text


def is_cut(tokenizer: Any, texts: list[str], limit: int) -> bool:
    """Whether a text, or a pair of them, has more than `limit` tokens."""
    parts = [shortened(tokenizer, text, limit) for text in texts]
    return parts != texts or len(tokenizer(*parts, verbose=False).input_ids) > limit
