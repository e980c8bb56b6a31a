"""A training step of the default language model against GPT-2 small's, on one row."""

import argparse
import time
from typing import Any

import torch
from torch import Tensor
from transformers import GPT2Config, GPT2LMHeadModel

from flashbutterfly.timing import describe_machine
from hf_longconv import LongConvConfig, LongConvForCausalLM, parameter_groups

LONGEST_WITHOUT_CHECKPOINTING = 1024


def step_seconds(model: Any, ids: Tensor) -> float:
    if ids.shape[1] > LONGEST_WITHOUT_CHECKPOINTING:
        model.activation_checkpointing_enable()
    optimizer = torch.optim.AdamW(parameter_groups(model, weight_decay=0.1), fused=True)
    for row in (ids[:, :64], ids):  # the short step makes the optimiser's state
        start = time.perf_counter()
        model(row, labels=row, use_cache=False).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", nargs="+", type=int, default=[1024, 8192])
    lengths = parser.parse_args().lengths
    torch.manual_seed(0)
    print(f"{describe_machine()}\n\n| Tokens | Ours | GPT-2 | Gain |\n|--:|--:|--:|--:|")
    for length in lengths:
        ids = torch.randint(50257, (1, length))
        ours = step_seconds(LongConvForCausalLM(LongConvConfig(kernel_length=length)), ids)
        gpt2 = GPT2Config(n_positions=length, resid_pdrop=0.0, embd_pdrop=0.0, attn_pdrop=0.0)
        theirs = step_seconds(GPT2LMHeadModel(gpt2), ids)
        print(f"| {length:,} | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
