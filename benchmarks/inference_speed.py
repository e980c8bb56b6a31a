"""Times forward passes and decoding, with no gradients. Weights are random, which costs the same."""

import argparse
import functools
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from transformers import GPT2Config, GPT2LMHeadModel

from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvForCausalLM, LongConvModel
from peak_memory import peak_gigabytes
from plain_torch import plain_body

TOKENS_A_TURN = 32
SIZES: dict[str, Any] = {"vocab_size": 256, "hidden_size": 256, "num_hidden_layers": 4}
PROMPT, NEW_BASES = 16_384, 256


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


def decoding(contexts: list[int], kernel_length: int, new_tokens: int) -> None:
    turns = -(-new_tokens // TOKENS_A_TURN)
    config = functools.partial(LongConvConfig, kernel_length=kernel_length)
    models = {
        "GPT-2": GPT2LMHeadModel(GPT2Config(n_positions=max(contexts) + turns * TOKENS_A_TURN)),
        "Hybrid": LongConvForCausalLM(config()),
        "Attention-free": LongConvForCausalLM(config(attention_layers=[])),
        "Gated, attention-free": LongConvForCausalLM(config(attention_layers=[], block_type="gated")),
    }
    decoders = [Decoder(name, model, context) for context in contexts for name, model in models.items()]
    for _ in range(turns):  # in turns, so that a slow spell of the machine hits them all
        for decoder in decoders:
            decoder.advance(TOKENS_A_TURN)

    print(f"{turns * TOKENS_A_TURN} new tokens\n")
    print("| Model | Context | Prefill | Tokens a second | Against GPT-2 | Cache |\n|---|--:|--:|--:|--:|--:|")
    gpt2_seconds = {decoder.context: decoder.seconds for decoder in decoders if decoder.name == "GPT-2"}
    for decoder in decoders:
        print(
            f"| {decoder.name} | {decoder.context} | {decoder.prefill_seconds:.1f} s "
            f"| {turns * TOKENS_A_TURN / decoder.seconds:.1f} | {gpt2_seconds[decoder.context] / decoder.seconds:.2f}× "
            f"| {megabytes(decoder.cache):.0f} MB |"
        )


def recurrence(contexts: list[int], state_size: int) -> None:
    config = LongConvConfig(attention_layers=[], block_type="gated", state_size=state_size, squash=0, kernel_dropout=0)
    model = LongConvForCausalLM(config)
    decoders = [Decoder("", model, 1) for _ in contexts]
    for decoder, context in zip(decoders, contexts, strict=True):
        for piece in torch.randint(config.vocab_size, (1, context)).split(2048, 1):
            model(piece, cache=decoder.cache, logits_to_keep=1)
    turns = median_seconds([functools.partial(decoder.advance, 4) for decoder in decoders], rounds=31)
    print("| Context | Tokens a second | Cache |\n|--:|--:|--:|")
    for decoder, context, seconds in zip(decoders, contexts, turns, strict=True):
        print(f"| {context:,} | {4 / seconds:.1f} | {megabytes(decoder.cache):.1f} MB |")


def long_input(block_type: str, length: int, rounds: int) -> str:
    config = LongConvConfig(block_type=block_type, attention_layers=[], kernel_length=length, **SIZES)
    model, ids = LongConvForCausalLM(config).eval(), torch.randint(256, (1, length))
    passes = [functools.partial(model, ids, use_cache=use_cache) for use_cache in (False, True)]
    plain, cached = median_seconds(passes, rounds)
    return f"{plain:.2f} s | {cached / plain - 1:+.0%}"


def new_token(block_type: str) -> str:
    ours = LongConvForCausalLM(LongConvConfig(block_type=block_type, attention_layers=[], **SIZES))
    gpt2 = GPT2LMHeadModel(GPT2Config(**SIZES, n_head=4, bos_token_id=0, eos_token_id=0))
    decoders = [Decoder("", model, 256) for model in (ours, gpt2)]
    turns = [functools.partial(decoder.advance, TOKENS_A_TURN) for decoder in decoders]
    our_turn, their_turn = median_seconds(turns, rounds=15)
    return f"{1e3 * our_turn / TOKENS_A_TURN:.2f} ms | {their_turn / our_turn:.2f}×"


def blocks(length: int, rounds: int) -> None:
    print("| Block | Forward | With a cache | A new token | Gain on GPT-2 |")
    print("|---|--:|--:|--:|--:|")
    for block_type in ("h3", "gated", "hyena"):
        print(f"| `{block_type}` | {long_input(block_type, length, rounds)} | {new_token(block_type)} |", flush=True)


def hyenadna(model_class: Any, length: int) -> Any:
    sizes: dict[str, Any] = {"vocab_size": 16, "hidden_size": 256, "num_hidden_layers": 8, "kernel_length": length + 2}
    return model_class(LongConvConfig(block_type="hyena", squash=0, use_cache=False, **sizes)).eval()


def bases(length: int) -> Tensor:
    return torch.randint(7, 11, (1, length))


def hyena_forward(length: int, rounds: int) -> str:
    model, ids = hyenadna(LongConvModel, length), bases(length)
    torch.testing.assert_close(model(ids[:, :3000])[0], plain_body(model, ids[:, :3000]), atol=1e-4, rtol=0)
    ours, plain = median_seconds([lambda: model(ids), lambda: plain_body(model, ids)], rounds)
    return f"| Forward, {length:,} bases | {ours:.1f} s | {plain:.1f} s | {plain / ours:.1f}× |"


def hyena_decoding(rounds: int) -> str:
    """Without a cache, each new base takes one pass. That of the middle one stands for all."""
    model, ids = hyenadna(LongConvForCausalLM, 2 * PROMPT), bases(PROMPT + NEW_BASES // 2)

    def generate() -> None:
        model.generate(ids[:, :PROMPT], max_new_tokens=NEW_BASES, use_cache=True)

    ours, *passes = median_seconds([generate, lambda: plain_body(model.model, ids), lambda: model(ids)], rounds)
    names = f"{NEW_BASES} bases after {PROMPT:,}", "The same, against our own pass for each"
    return "\n".join(
        f"| {name} | {ours:.1f} s | {NEW_BASES * one:.0f} s | {NEW_BASES * one / ours:.0f}× |"
        for name, one in zip(names, passes, strict=True)
    )


def hyena(lengths: list[int], longest: int, rounds: int, child: bool) -> None:
    if child:
        hyenadna(LongConvModel, longest)(bases(longest))
        return
    print("| Measure | Ours | Plain torch | Gain |\n|---|--:|--:|--:|")
    for length in lengths:
        print(hyena_forward(length, rounds), flush=True)
    print(hyena_decoding(rounds), flush=True)
    start, peak = time.perf_counter(), peak_gigabytes(__file__, "hyena", "--child", "--longest", longest)
    print(f"\nEmbeddings of {longest:,} bases: {peak:.1f} GB, {time.perf_counter() - start:.0f} s")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(required=True)
    table = tables.add_parser("blocks", help="a long forward pass and a new token, for each kind of block")
    table.add_argument("--length", type=int, default=32_768)
    table.add_argument("--rounds", type=int, default=5)
    table.set_defaults(run=blocks)
    table = tables.add_parser("decoding", help="tokens a second at batch 1, against GPT-2 small with its cache")
    table.add_argument("--contexts", nargs="+", type=int, default=[256, 8192])
    table.add_argument("--kernel_length", type=int, default=8192)
    table.add_argument("--new_tokens", type=int, default=512)
    table.set_defaults(run=decoding)
    table = tables.add_parser("recurrence", help="decoding with the default-size gated model, as a recurrence")
    table.add_argument("--contexts", nargs="+", type=int, default=[256, 8192, 131_072])
    table.add_argument("--state_size", type=int, default=64)
    table.set_defaults(run=recurrence)
    table = tables.add_parser("hyena", help="the largest public HyenaDNA: its forward pass, decoding and memory")
    table.add_argument("--lengths", type=int, nargs="*", default=[32_768, 160_000])
    table.add_argument("--longest", type=int, default=1_000_000, help="for the memory")
    table.add_argument("--rounds", type=int, default=3)
    table.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    table.set_defaults(run=hyena)
    options = vars(parser.parse_args())
    torch.manual_seed(0)
    print(f"{describe_machine()}\n")
    options.pop("run")(**options)


if __name__ == "__main__":
    main()
