"""Tells DNA from other text, and spells it as one run of bases."""

import itertools
import re
from collections.abc import Sequence

AMBIGUOUS = "RYSWKMBDHV"  # IUPAC's codes for one of several bases, besides N
_FORWARD, _BACKWARD = "ACGTUN" + AMBIGUOUS, "TGCAAN" + "YRSWMKVHDB"
COMPLEMENTS = dict(zip(_FORWARD + _FORWARD.lower(), _BACKWARD + _BACKWARD.lower(), strict=True))

_TO_COMPLEMENTS = str.maketrans(COMPLEMENTS)
_WITHOUT_DNA = str.maketrans("", "", "".join(COMPLEMENTS) + "Xx.-")  # X masks a base, and the others are gaps
_MOST_OTHER_LETTERS = 0.1  # a protein has about 0.35
_SHORTEST_RECOGNISED = 8  # on average. A few words, such as "cat", are spelt with bases


def reverse_complement(sequence: str) -> str:
    """The other strand of a sequence."""
    return sequence.translate(_TO_COMPLEMENTS)[::-1]


def without_spaces(text: str) -> str:
    """Removes whitespace. Overlapping k-mers, such as `ACG CGT GTT`, are joined back into their sequence."""
    words = text.split()
    if len(words) > 1 and _overlap(words):
        return words[0] + "".join(word[-1] for word in words[1:])
    return "".join(words)


def _overlap(words: list[str]) -> bool:
    return all(left[1:] == right[:-1] for left, right in itertools.pairwise(words))


def checked_dna(text: str, place: str) -> str:
    """Returns `text` as `without_spaces` does, and raises if it is not DNA or RNA."""
    sequence = without_spaces(text)
    if _is_dna(sequence):
        return sequence
    if re.fullmatch(r"[A-Z*.\n-]+|[a-z*\n-]{30,}", text.strip()):
        letters = ", ".join(sorted(set(sequence.translate(_WITHOUT_DNA).upper()) - {"*"}))
        raise ValueError(f"{place} is a protein, and not DNA: {letters} are no bases")
    raise ValueError(f"{place} is not DNA: it starts with {text[:30]!r}")


def _is_dna(sequence: str) -> bool:
    return len(sequence.translate(_WITHOUT_DNA)) <= max(1, _MOST_OTHER_LETTERS * len(sequence))


def are_plainly_dna(texts: Sequence[str]) -> bool:
    """Whether a sample of texts could hardly be anything but DNA or RNA."""
    sequences = list(map(without_spaces, texts))
    letters = re.sub(r"[.-]", "", "".join(sequences).upper())
    is_varied = len(set(letters).intersection("ACGTU")) > 2 and len(letters) >= _SHORTEST_RECOGNISED * len(texts)
    return is_varied and sum(map(letters.count, "ACGTUN")) >= 0.9 * len(letters)
