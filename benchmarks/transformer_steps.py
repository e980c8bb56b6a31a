"""Times training steps against Transformers': of a language model, of the LRA Text recipe, and of Butterfly GPT-2."""

import argparse
import copy
import functools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import GPT2Config, GPT2LMHeadModel

from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import (
    ButterflyGPT2Config,
    ButterflyGPT2LMHeadModel,
    LongConvConfig,
    LongConvForCausalLM,
    parameter_groups,
)
from hf_longconv.benchmarking.models import LRA_BATCH, LRA_SIZES, lra_recipe, lra_transformer
from hf_longconv.versions import enable_activation_checkpointing

NO_DROPOUT: dict[str, Any] = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
GPT2_VOCABULARY, LONGEST_WITHOUT_CHECKPOINTING = 50257, 1024
BUTTERFLY_LENGTH, PROMPT, NEW_TOKENS = 1024, 32, 64


def stepper(model: Any, parameters: Any, ids: Tensor, labels: Tensor, **inputs: Any) -> Callable[..., None]:
    """Returns a function that takes a step of AdamW on the rows, or on their first `length` tokens."""
    optimizer = torch.optim.AdamW(parameters, fused=True)

    def step(length: int | None = None) -> None:
        model(ids[:, :length], labels=labels[..., :length], **inputs).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def language_step_seconds(model: Any, ids: Tensor) -> float:
    if ids.shape[1] > LONGEST_WITHOUT_CHECKPOINTING:
        enable_activation_checkpointing(model)
    step = stepper(model, parameter_groups(model, weight_decay=0.1), ids, ids, use_cache=False)
    step(64)  # makes the optimiser's state
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def language(lengths: list[int]) -> None:
    print("| Tokens | Ours | GPT-2 | Gain |\n|--:|--:|--:|--:|")
    for length in lengths:
        ids = torch.randint(GPT2_VOCABULARY, (1, length))
        ours = language_step_seconds(LongConvForCausalLM(LongConvConfig(kernel_length=length)), ids)
        theirs = language_step_seconds(GPT2LMHeadModel(GPT2Config(n_positions=length, **NO_DROPOUT)), ids)
        print(f"| {length:,} | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.2f}× |", flush=True)


def lra_text(batch: int, rounds: int) -> None:
    models = {
        "Transformer, eager attention": lra_transformer("eager"),
        "Transformer, SDPA": lra_transformer("sdpa"),
        "The recipe: two kernels a feature": lra_recipe(2),
        "One kernel a feature": lra_recipe(1),
    }
    ids, labels = torch.randint(LRA_SIZES["vocab_size"], (batch, LRA_BATCH[1])), torch.randint(2, (batch,))
    steps = [stepper(model, parameter_groups(model, weight_decay=0.05), ids, labels) for model in models.values()]
    times = median_seconds(steps, rounds)
    print(f"| Model | Step, at batch {batch} | Against eager | Against SDPA |\n|---|--:|--:|--:|")
    for name, seconds in zip(models, times, strict=True):
        print(f"| {name} | {seconds:.2f} s | {times[0] / seconds:.1f}× | {times[1] / seconds:.1f}× |")


def mlp_pass(mlp: Any, backward: bool) -> Callable[[], object]:
    x, grad = torch.randn(2, BUTTERFLY_LENGTH, 768, requires_grad=True), torch.randn(2, BUTTERFLY_LENGTH, 768)
    if backward:
        return lambda: torch.autograd.grad(mlp(x), [x, *mlp.parameters()], grad)
    return torch.no_grad()(lambda: mlp(x))


def decoding(model: Any) -> Callable[[], object]:
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
    return functools.partial(model.generate, torch.randint(50256, (1, PROMPT)), pad_token_id=50256, **lengths)


def butterfly() -> None:
    dense: Any = GPT2LMHeadModel(GPT2Config(**NO_DROPOUT))
    ours: Any = ButterflyGPT2LMHeadModel(ButterflyGPT2Config(**NO_DROPOUT))
    dense_mlp, our_mlp = dense.transformer.h[0].mlp, ours.transformer.h[0].mlp
    fused_mlp, plain_mlp = copy.deepcopy(dense_mlp), copy.deepcopy(our_mlp)
    fused_mlp.act, plain_mlp.config.butterfly_backend = our_mlp.act, "torch"
    mlps = {
        "GPT-2": dense_mlp,
        "GPT-2, with our fused GELU": fused_mlp,
        "Butterfly, `torch`": plain_mlp,
        "Butterfly": our_mlp,
    }

    print("| MLP | Forward | Gain | With backward | Gain |\n|---|--:|--:|--:|--:|")
    columns = [
        median_seconds([mlp_pass(mlp, backward) for mlp in mlps.values()], rounds=7) for backward in (False, True)
    ]
    for row, name in enumerate(mlps):
        cells = (f"{1e3 * times[row]:.0f} ms | {times[0] / times[row]:.1f}×" for times in columns)
        print(f"| {name} | {' | '.join(cells)} |")

    ids = torch.randint(GPT2_VOCABULARY, (1, BUTTERFLY_LENGTH))
    steps = median_seconds(
        [stepper(model, model.parameters(), ids, ids, use_cache=False) for model in (dense, ours)], 2
    )
    texts = median_seconds([decoding(model.eval()) for model in (dense, ours)], rounds=3)
    print(f"\n| Model | Parameters | A step on {BUTTERFLY_LENGTH:,} tokens | Tokens a second |\n|---|--:|--:|--:|")
    for name, model, step, text in zip(("GPT-2", "Butterfly"), (dense, ours), steps, texts, strict=True):
        print(f"| {name} | {model.num_parameters():,} | {step:.1f} s | {NEW_TOKENS / text:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = parser.add_subparsers(required=True)
    table = tables.add_parser("language", help="the default language model against GPT-2 small, on one row")
    table.add_argument("--lengths", nargs="+", type=int, default=[1024, 8192])
    table.set_defaults(run=language)
    table = tables.add_parser("lra-text", help="the recipe against a Transformer of the same width and depth")
    table.add_argument("--batch", type=int, default=4, help="eager attention needs 3 GB a row (default: %(default)s)")
    table.add_argument("--rounds", type=int, default=2)
    table.set_defaults(run=lra_text)
    table = tables.add_parser("butterfly", help="Butterfly GPT-2 against GPT-2 small: the MLP, a step, and decoding")
    table.set_defaults(run=butterfly)
    options = vars(parser.parse_args())
    torch.manual_seed(0)
    print(f"{describe_machine()}\n")
    options.pop("run")(**options)


if __name__ == "__main__":
    main()
