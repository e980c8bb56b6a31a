"""The perplexity of GPT-2 as a Butterfly model, after each stage of its conversion."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoTokenizer, get_linear_schedule_with_warmup

from flashbutterfly.timing import describe_machine
from hf_longconv.convert.gpt2 import from_gpt2, load_gpt2
from hf_longconv.convert.repair import REPAIR_STEPS, repair
from hf_longconv.data.text_files import read_text

SCORED_ROWS, SCORED_LENGTH = 8, 1024
FITTED_LENGTH, REPAIR_ROWS, ROWS_A_STEP = 256, 64, 2


@torch.no_grad()
def perplexity(model: Any, rows: Tensor) -> float:
    return math.exp(
        sum(model.eval()(row, labels=row, use_cache=False).loss.item() for row in rows[:, None]) / len(rows)
    )


def fine_tune(model: Any, rows: Tensor, steps: int) -> None:
    """All weights, without dropout."""
    optimizer = torch.optim.AdamW(model.parameters(), 3e-4, weight_decay=0, fused=True)
    schedule = get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    for batch in rows.split(ROWS_A_STEP)[:steps]:
        model.eval()(batch, labels=batch, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "text", type=Path, help="rows from all over its first half are scored, and the second is fitted"
    )
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--steps", type=int, default=40, help="of fine-tuning (default: %(default)s)")
    options = parser.parse_args()
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    first, second = torch.tensor(tokenizer(read_text(options.text), verbose=False)["input_ids"]).chunk(2)
    scored = first.unfold(0, SCORED_LENGTH, len(first) // SCORED_ROWS)[:SCORED_ROWS]
    fitted = second.unfold(0, FITTED_LENGTH, FITTED_LENGTH)
    fitted = fitted[torch.randperm(len(fitted))]

    dense = load_gpt2(options.model)
    print(f"{describe_machine()}\n\nThe original's perplexity: {perplexity(dense, scored):.1f}\n", flush=True)
    model: Any = from_gpt2(dense)
    print(f"After the projection: {perplexity(model, scored):,.1f}", flush=True)
    repair(model, dense, fitted[:REPAIR_ROWS], REPAIR_STEPS)
    print(f"After the repair: {perplexity(model, scored):,.1f}", flush=True)
    fine_tune(model, fitted[REPAIR_ROWS:], options.steps)
    print(f"After fine-tuning too: {perplexity(model, scored):,.1f}")


if __name__ == "__main__":
    main()
