"""What a model's time goes to besides matrix products: on a long input, for an unused cache, and in decoding."""

import argparse
import functools
from typing import Any

import torch
from torch.profiler import profile
from transformers import GPT2Config, GPT2LMHeadModel

from decoding_speed import TOKENS_A_TURN, Decoder
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvForCausalLM

SIZES: dict[str, Any] = {"vocab_size": 256, "hidden_size": 256, "num_hidden_layers": 4}
PRODUCTS = ("aten::addmm", "aten::mm", "aten::bmm")


def long_input(block_type: str, length: int, rounds: int) -> str:
    config = LongConvConfig(block_type=block_type, attention_layers=[], kernel_length=length, **SIZES)
    model, ids = LongConvForCausalLM(config).eval(), torch.randint(256, (1, length))
    passes = [functools.partial(model, ids, use_cache=use_cache) for use_cache in (False, True)]
    plain, cached = median_seconds(passes, rounds)
    with profile() as profiler:
        passes[0]()
    events = profiler.key_averages()
    products = sum(event.self_cpu_time_total for event in events if event.key in PRODUCTS)
    return f"{plain:.2f} s | {events.self_cpu_time_total / products:.2f}× | {cached / plain - 1:+.0%}"


def decoding(block_type: str, rounds: int) -> str:
    ours = LongConvForCausalLM(LongConvConfig(block_type=block_type, attention_layers=[], **SIZES))
    gpt2 = GPT2LMHeadModel(GPT2Config(**SIZES, n_head=4, bos_token_id=0, eos_token_id=0))
    decoders = [Decoder("", model, 256) for model in (ours, gpt2)]
    turns = [functools.partial(decoder.advance, TOKENS_A_TURN) for decoder in decoders]
    our_turn, their_turn = median_seconds(turns, rounds)
    return f"{1e3 * our_turn / TOKENS_A_TURN:.2f} ms | {their_turn / our_turn:.2f}×"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=32_768)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(f"{describe_machine()}\n")
    print("| Block | Forward | Against its products | With a cache | A new token | Gain on GPT-2 |")
    print("|---|--:|--:|--:|--:|--:|")
    for block_type in ("h3", "gated", "hyena"):
        cells = long_input(block_type, options.length, options.rounds), decoding(block_type, 15)
        print(f"| `{block_type}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
