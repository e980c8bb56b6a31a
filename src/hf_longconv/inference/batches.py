"""Runs rows in batches of similar length, and gives the results in the file's order."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

Row = dict[str, Tensor]  # a model's arguments, with no axis for the batch

_BATCHES_SORTED, _MOST_SORTED = 64, 8192  # the most batches and items that are held for sorting, to bound memory
_CHARACTERS_A_TOKEN = 64


def run_in_order(
    items: Iterable[tuple[Any, list[Row]]],
    run: Callable[[Row], Iterable[Any]],
    device: Any,
    batch_tokens: int,
    counts_rows: bool = True,
) -> Iterator[tuple[Any, list[Any]]]:
    """Calls `run` on batches of about `batch_tokens`. Each item is a key and its rows.

    Yields each key with the results of its rows, in the order of `items`. `counts_rows` shows a progress bar.
    """
    held: list[tuple[Any, list[Row]]] = []
    tokens = 0
    with tqdm(unit=" rows", disable=None if counts_rows else True) as bar:
        for item in items:
            held.append(item)
            tokens += sum(map(_length, item[1]))
            if isinstance(item[0], dict):  # a record keeps its whole text, however few of its tokens are read
                tokens += sum(len(value) for value in item[0].values() if isinstance(value, str)) // _CHARACTERS_A_TOKEN
            if tokens >= _BATCHES_SORTED * batch_tokens or len(held) == _MOST_SORTED:
                yield from _run_sorted(held, run, device, batch_tokens, bar)
                held, tokens = [], 0
        yield from _run_sorted(held, run, device, batch_tokens, bar)


def _length(row: Row) -> int:
    first = next(iter(row.values()))
    return len(first) if first.ndim <= 2 else first[0].numel()  # `(length, ...)`, or `(channels, height, width)`


@torch.no_grad()
def _run_sorted(
    items: list[tuple[Any, list[Row]]], run: Callable[[Row], Iterable[Any]], device: Any, batch_tokens: int, bar: tqdm
) -> list[tuple[Any, list[Any]]]:
    rows = [row for _, group in items for row in group]
    waiting, results = sorted(range(len(rows)), key=lambda index: _length(rows[index])), dict[int, Any]()
    while waiting:
        count = max(1, batch_tokens // _length(rows[waiting[-1]]))
        waiting, chosen = waiting[:-count], waiting[-count:]
        batch = {name: x.to(device) for name, x in batch_of([rows[index] for index in chosen]).items()}
        results |= zip(chosen, run(batch), strict=True)
        bar.update(len(chosen))
    ordered = (results[index] for index in range(len(rows)))
    return [(key, [next(ordered) for _ in group]) for key, group in items]


def batch_of(rows: list[Row]) -> Row:
    """Stacks rows, padded with zeros at the end, which a mask or the targets leave out."""
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: pad_sequence(x, batch_first=True) if x[0].ndim else torch.stack(x) for name, x in columns.items()}


def pooled_states(model: Any, batch: Row, pooling: str) -> Tensor:
    """One vector for each row: the mean of its real tokens' last hidden states or, for `"last"`, the last one's."""
    states = model.base_model(**batch, use_cache=False)[0]
    real = batch.get("attention_mask", states.new_ones(states.shape[:2])).to(states.dtype)
    weights = real * (real.cumsum(1) == real.sum(1, keepdim=True)) if pooling == "last" else real
    return ((weights[:, None] @ states)[:, 0] / weights.sum(1, keepdim=True).clamp(min=1)).cpu()
