"""Runs rows in batches of like length, and gives the results in the file's order."""

import argparse
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm
from transformers import AutoImageProcessor

from flashbutterfly import MAX_LENGTH
from hf_longconv.data.byte_level import LONGEST_UNCUT_TEXT
from hf_longconv.data.cutting import shortened
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.inference.inputs import Item, read_images, read_texts, with_trained_columns
from hf_longconv.inference.options import Inputs, own_options
from hf_longconv.models.pretrained import naming_damage

Row = dict[str, Tensor]  # a model's arguments, with no axis for the batch

_BATCHES_SORTED, _MOST_SORTED = 64, 8192  # these bound the memory
_CHARACTERS_A_TOKEN = 64


def run_in_order(
    items: Iterable[tuple[Any, list[Row]]], run: Callable[[Row], Iterable[Any]], device: Any, batch_tokens: int
) -> Iterator[tuple[Any, list[Any]]]:
    """Each item's key, with the results of its rows."""
    held: list[tuple[Any, list[Row]]] = []
    tokens = 0
    with tqdm(unit=" rows", disable=None) as bar:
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
    return row["pixel_values"][0].numel() if "pixel_values" in row else len(next(iter(row.values())))


@torch.no_grad()
def _run_sorted(
    items: list[tuple[Any, list[Row]]], run: Callable[[Row], Iterable[Any]], device: Any, batch_tokens: int, bar: tqdm
) -> list[tuple[Any, list[Any]]]:
    rows = [row for _, own in items for row in own]
    waiting, results = sorted(range(len(rows)), key=lambda index: _length(rows[index])), dict[int, Any]()
    while waiting:
        count = max(1, batch_tokens // _length(rows[waiting[-1]]))
        waiting, chosen = waiting[:-count], waiting[-count:]
        batch = {name: _joined([rows[index][name] for index in chosen]).to(device) for name in rows[chosen[0]]}
        results |= zip(chosen, run(batch), strict=True)
        bar.update(len(chosen))
    ordered = (results[index] for index in range(len(rows)))
    return [(key, [next(ordered) for _ in own]) for key, own in items]


def _joined(tensors: list[Tensor]) -> Tensor:
    """Zeros at the end, which a mask or the targets leave out."""
    return pad_sequence(tensors, batch_first=True) if tensors[0].ndim else torch.stack(tensors)


def apply_to_file(
    model: Any, options: argparse.Namespace, run: Callable[[Row], Iterable[Any]]
) -> Iterator[tuple[dict[str, Any], Any]]:
    """For a model of texts or images: each row's columns, and its result."""
    inputs = own_options(Inputs, options)
    if model.main_input_name == "input_ids":
        tokenizer = load_tokenizer(options.model)
        inputs = with_trained_columns(inputs, options, tokenizer.init_kwargs.get("text_columns"))
        if getattr(model.config, "pair_head", False) and not inputs.text_pair_column_name:
            raise ValueError(f"{options.model} compares two texts; name the second with --text_pair_column_name")
        rows = _text_rows(model, tokenizer, read_texts(options.file, inputs), inputs)
    else:
        with naming_damage(options.model, "the image processor"):
            processor = AutoImageProcessor.from_pretrained(options.model)
        rows = (
            (item.record, [{name: x[0] for name, x in processor(item.content, return_tensors="pt").items()}])
            for item in read_images(options.file, inputs)
        )
    return ((record, result) for record, (result,) in run_in_order(rows, run, model.device, inputs.batch_tokens))


def _text_rows(model: Any, tokenizer: Any, items: Iterable[Item], inputs: Inputs) -> Iterator[tuple[Any, list[Row]]]:
    cut = 0
    limit = inputs.max_seq_length or min(
        tokenizer.model_max_length, getattr(model.config, "max_position_embeddings", math.inf)
    )
    for place, record, texts in items:
        if limit > MAX_LENGTH and sum(map(len, texts)) > LONGEST_UNCUT_TEXT:
            raise ValueError(f"{place} has over {LONGEST_UNCUT_TEXT:,} characters; pass --max_seq_length")
        parts = [shortened(tokenizer, text, int(min(limit, MAX_LENGTH))) for text in texts]
        encoded = tokenizer(
            *parts,
            truncation=limit <= MAX_LENGTH,
            max_length=limit if limit <= MAX_LENGTH else None,
            return_attention_mask=True,
        )
        cut += parts != texts or bool(encoded.encodings and encoded.encodings[0].overflowing)
        yield record, [{name: torch.from_numpy(numpy.array(ids or [0], numpy.int64)) for name, ids in encoded.items()}]
    if cut and not inputs.max_seq_length:
        warnings.warn(
            f"{cut:,} of the texts had to be cut to the model's {limit:,} tokens; --max_seq_length sets that",
            stacklevel=1,
        )
