"""The perplexity of GPT-2, and of Butterfly models made from it, on some texts."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from flashbutterfly.timing import describe_machine
from hf_longconv.convert.gpt2 import from_gpt2, load_gpt2
from hf_longconv.data.text_files import read_text

SCORED_ROWS, SCORED_LENGTH = 8, 1024


@torch.no_grad()
def perplexity(model: Any, rows: Tensor) -> float:
    return math.exp(
        sum(model.eval()(row, labels=row, use_cache=False).loss.item() for row in rows[:, None]) / len(rows)
    )


def scored_rows(tokenizer: Any, path: Path) -> Tensor:
    """Returns rows from all over the first half of a text."""
    tokens = torch.tensor(tokenizer(read_text(path), verbose=False)["input_ids"]).chunk(2)[0]
    return tokens.unfold(0, SCORED_LENGTH, len(tokens) // SCORED_ROWS)[:SCORED_ROWS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, nargs="+")
    parser.add_argument("--original", default="openai-community/gpt2")
    parser.add_argument("--models", nargs="+", default=[], help="folders that `convert` or `train` wrote")
    options = parser.parse_args()
    tokenizer, dense = AutoTokenizer.from_pretrained(options.original), load_gpt2(options.original)
    texts = [scored_rows(tokenizer, path) for path in options.texts]
    models = {"The original": dense, "Its projection": from_gpt2(dense)}
    models |= {f"`{folder}`": AutoModelForCausalLM.from_pretrained(folder) for folder in options.models}
    print(f"{describe_machine()}\n\n| Model | {' | '.join(path.name for path in options.texts)} |")
    print(f"|---|{'--:|' * len(texts)}")
    for name, model in models.items():
        print(f"| {name} | {' | '.join(f'{perplexity(model, rows):,.1f}' for rows in texts)} |", flush=True)


if __name__ == "__main__":
    main()
