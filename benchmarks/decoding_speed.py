"""Tokens a second at batch 1, against GPT-2 small with its cache. Weights are random, which costs the same."""

import argparse
import functools
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from transformers import GPT2Config, GPT2LMHeadModel

from flashbutterfly.timing import describe_machine
from hf_longconv import LongConvConfig, LongConvForCausalLM

TOKENS_A_TURN = 32


class Decoder:
    def __init__(self, name: str, model: Any, context: int) -> None:
        self.name, self.model, self.context = name, model.eval(), context
        self.cache, self.seconds = None, 0.0
        self.tokens = torch.randint(model.config.vocab_size, (1, context))
        self.advance(1)
        self.prefill_seconds, self.seconds = self.seconds, 0.0

    def advance(self, count: int) -> None:
        start = time.perf_counter()
        for _ in range(count):
            output = self.model(self.tokens, cache=self.cache, logits_to_keep=1)
            self.cache, self.tokens = output.cache, output.logits.argmax(2)
        self.seconds += time.perf_counter() - start


def tensors_in(thing: object) -> Iterator[Tensor]:
    if isinstance(thing, Tensor):
        yield thing
    elif isinstance(thing, dict):
        yield from tensors_in(list(thing.values()))
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from tensors_in(part)
    elif hasattr(thing, "__dict__") and not isinstance(thing, type):
        yield from tensors_in(vars(thing))


def megabytes(cache: object) -> float:
    storages = (tensor.untyped_storage() for tensor in tensors_in(cache))
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()) / 1e6


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contexts", nargs="+", type=int, default=[256, 8192])
    parser.add_argument("--kernel_length", type=int, default=8192)
    parser.add_argument("--new_tokens", type=int, default=512)
    options = parser.parse_args()
    torch.manual_seed(0)
    turns = -(-options.new_tokens // TOKENS_A_TURN)
    config = functools.partial(LongConvConfig, kernel_length=options.kernel_length)
    models = {
        "GPT-2": GPT2LMHeadModel(GPT2Config(n_positions=max(options.contexts) + turns * TOKENS_A_TURN)),
        "Hybrid": LongConvForCausalLM(config()),
        "Attention-free": LongConvForCausalLM(config(attention_layers=[])),
        "Gated, attention-free": LongConvForCausalLM(config(attention_layers=[], block_type="gated")),
    }
    decoders = [Decoder(name, model, context) for context in options.contexts for name, model in models.items()]
    for _ in range(turns):  # in turns, so that a slow spell of the machine hits them all
        for decoder in decoders:
            decoder.advance(TOKENS_A_TURN)

    print(f"{describe_machine()}, {turns * TOKENS_A_TURN} new tokens\n")
    print("| Model | Context | Prefill | Tokens a second | Against GPT-2 | Cache |\n|---|--:|--:|--:|--:|--:|")
    gpt2_seconds = {decoder.context: decoder.seconds for decoder in decoders if decoder.name == "GPT-2"}
    for decoder in decoders:
        print(
            f"| {decoder.name} | {decoder.context} | {decoder.prefill_seconds:.1f} s "
            f"| {turns * TOKENS_A_TURN / decoder.seconds:.1f} | {gpt2_seconds[decoder.context] / decoder.seconds:.2f}× "
            f"| {megabytes(decoder.cache):.0f} MB |"
        )


if __name__ == "__main__":
    main()
