"""ListOps (Nangia and Bowman 2018): the value of a nested expression on digits."""

import random
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers
from tqdm.auto import trange

from hf_longconv.data.examples import Example, one_of
from hf_longconv.data.tables import read_table

FILES = {"train": "basic_train.tsv", "validation": "basic_val.tsv", "test": "basic_test.tsv"}

_OPERATORS: dict[str, Callable[[Sequence[int]], int]] = {
    "[MIN": min,
    "[MAX": max,
    "[MED": lambda values: int(statistics.median(values)),
    "[SM": lambda values: sum(values) % 10,
}
_DIGITS = list("0123456789")
_TOKENS = [*_DIGITS, *_OPERATORS, "]"]
_DEEPEST, _MOST_ARGUMENTS, _SHARE_OF_OPERATORS = 10, 10, 0.25
_MOST_FAILED_DRAWS = 100_000
LONGEST_INNERMOST = _MOST_ARGUMENTS + 2  # tokens of an expression whose arguments are all digits


def listops_tokenizer() -> Any:
    """Makes a tokenizer with a token for each digit and operator.

    It drops round brackets, so it takes the release's rows as they are.
    """
    from hf_longconv.data.wrapping import wrap_tokenizer

    vocabulary = {token: index for index, token in enumerate([*_TOKENS, "<pad>", "<unk>"])}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "<unk>"))
    tokenizer.normalizer = normalizers.Replace(Regex("[()]"), " ")
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return wrap_tokenizer(tokenizer, pad_token="<pad>", unk_token="<unk>")


def read(path: Path, encoding: str | None = None, most_tokens: int | None = None) -> Iterator[Example]:
    """Yields the examples of one of the release's TSV files, without their round brackets.

    A row of more than `most_tokens` is replaced by its longest subexpression that fits, with the value of that.
    """
    for place, (source, target), *_ in read_table(path, ["Source", "Target"], encoding):
        tokens = _tokens(source)
        if unknown := set(tokens).difference(_TOKENS):
            raise ValueError(f"{place}: {min(unknown)!r} is not a token of ListOps")
        source, labels = " ".join(tokens), one_of(_DIGITS, target, place)
        if most_tokens and len(tokens) > most_tokens:
            source = " ".join(_longest_part(tokens, most_tokens, place))
            labels = [str(evaluate(source))]
        yield Example(place, [source], labels)


def evaluate(source: str) -> int:
    """Computes the value of an expression such as `[MAX 2 [MIN 4 7 ] ]`."""
    operators, arguments = [], [list[int]()]
    for token in _tokens(source):
        if token in _OPERATORS:
            operators.append(_OPERATORS[token])
            arguments.append([])
        else:
            value = operators.pop()(arguments.pop()) if token == "]" else int(token)
            arguments[-1].append(value)
    ((value,),) = arguments
    return value


def generate(folder: Path, counts: Sequence[int], lengths: range, seed: int) -> None:
    """Writes the three splits, with no expression twice."""
    sources = _distinct_expressions(random.Random(seed), lengths)
    for name, count in zip(FILES.values(), counts, strict=True):
        with (folder / name).open("w", encoding="ascii", newline="\r\n") as file:
            file.write("Source\tTarget\n")
            for _, source in zip(trange(count, desc=name, disable=None), sources, strict=False):
                file.write(f"{source}\t{evaluate(source)}\n")


def _tokens(source: str) -> list[str]:
    return source.replace("(", " ").replace(")", " ").split()


def _longest_part(tokens: list[str], most: int, place: str) -> list[str]:
    opened, longest = [], range(0)
    for index, token in enumerate(tokens):
        if token in _OPERATORS:
            opened.append(index)
        elif token == "]":
            if not opened or opened[-1] == index - 1:
                raise ValueError(f"{place}: token {index + 1} closes no operator that has arguments")
            if len(longest) < len(part := range(opened.pop(), index + 1)) <= most:
                longest = part
    if not longest:
        raise ValueError(f"{place} has no subexpression of at most {most} tokens")
    return tokens[longest.start : longest.stop]


def _distinct_expressions(rng: random.Random, lengths: range) -> Iterator[str]:
    seen, failures = set(), 0
    while failures < _MOST_FAILED_DRAWS:
        source, length = _expression(rng, 1, lengths.stop)
        failures += 1
        if length in lengths and hash(source) not in seen:
            seen.add(hash(source))
            failures = 0
            yield source
    raise ValueError(f"found only {len(seen)} distinct expressions of {lengths.start} to {lengths.stop - 1} tokens")


def _expression(rng: random.Random, depth: int, room: int) -> tuple[str, int]:
    """An expression in the release's spelling, and its length. It is left unfinished once it outgrows `room`."""
    if depth == _DEEPEST or rng.random() > _SHARE_OF_OPERATORS:
        return str(rng.randrange(10)), 1
    source, length = rng.choice(list(_OPERATORS)), 2
    for _ in range(rng.randint(2, _MOST_ARGUMENTS)):
        if length < room:
            argument, size = _expression(rng, depth + 1, room - length)
            source, length = f"( {source} {argument} )", length + size
    return f"( {source} ] )", length
