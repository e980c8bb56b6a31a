"""Tests whether small language models can look things up: associative recall, and copying."""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn import functional
from transformers import LlamaConfig, LlamaForCausalLM, get_cosine_schedule_with_warmup, set_seed

from flashbutterfly.timing import describe_machine
from hf_longconv import LongConvConfig, LongConvForCausalLM, parameter_groups
from hf_longconv.tasks.language.build import language_model_fields

PAIRS, SYMBOLS, WIDTH = 8, 32, 64
SIZES: dict[str, Any] = {"vocab_size": 2 * SYMBOLS, "hidden_size": WIDTH, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 2, "use_cache": False}
BATCH, SCORED_ROWS, CHECK_STEPS, PASS_MARK = 32, 512, 100, 99.5
VALIDATION_SEED, TEST_SEED = 1000, 1001


def recall(rows: int, generator: Generator) -> tuple[Tensor, slice]:
    """Returns rows of eight keys with their values, followed by the same pairs in another order, and the answers."""
    keys = torch.rand(rows, SYMBOLS, generator=generator).argsort()[:, :PAIRS]
    pairs = torch.stack([keys, SYMBOLS + torch.randint(SYMBOLS, keys.shape, generator=generator)], 2)
    order = torch.rand(rows, PAIRS, 1, generator=generator).argsort(1)
    return torch.cat([pairs, pairs.take_along_dim(order, 1)], 1).flatten(1), slice(2 * PAIRS + 1, None, 2)


def copying(rows: int, generator: Generator) -> tuple[Tensor, slice]:
    """Returns rows of sixteen symbols, followed by the same again, and the places of the answers."""
    return torch.randint(SYMBOLS, (rows, 2 * PAIRS), generator=generator).repeat(1, 2), slice(2 * PAIRS, None)


def ours(**fields: Any) -> Any:
    fields = {**SIZES, "kernel_length": 4 * PAIRS, "attention_layers": [], **fields}
    return LongConvForCausalLM(LongConvConfig(**fields))


def gated(**fields: Any) -> Any:
    """The blocks of `hf-longconv train language_modeling`: a gated one, and then attention."""
    return ours(**language_model_fields(WIDTH, SIZES["num_hidden_layers"]) | fields)


def llama() -> Any:
    deviation = language_model_fields(WIDTH, 2)["initializer_range"]
    config = LlamaConfig(**SIZES, intermediate_size=3 * WIDTH, initializer_range=deviation, tie_word_embeddings=True)
    return LlamaForCausalLM(config)


MODELS: dict[str, Callable[[], Any]] = {
    "gated-attention": gated,
    "gated-attention-4-taps": functools.partial(gated, kernel_length=4),
    "gated": functools.partial(gated, attention_layers=[]),
    "gated-4-taps": functools.partial(gated, attention_layers=[], kernel_length=4),
    "h3-attention": functools.partial(ours, attention_layers=[1]),
    "h3-attention-local": functools.partial(ours, attention_layers=[1], kernel_init="local", initializer_range=0.07),
    "h3": ours,
    "hyena-attention": functools.partial(ours, block_type="hyena", attention_layers=[1]),
    "hyena": functools.partial(ours, block_type="hyena"),
    "s4": functools.partial(ours, block_type="s4"),
    "llama": llama,
}


def answer(model: Any, task: Any, rows: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Returns the model's logits for the answers in some fresh rows, and the right answers."""
    tokens, answers = task(rows, generator)
    return model(tokens).logits.roll(1, 1)[:, answers].flatten(0, 1), tokens[:, answers].flatten()


@torch.no_grad()
def accuracy(model: Any, task: Any, seed: int) -> float:
    logits, right = answer(model, task, SCORED_ROWS, Generator().manual_seed(seed))
    return 100 * (logits.argmax(1) == right).float().mean().item()


@functools.cache
def trained(make: Callable[[], Any], task: Any, rate: float, steps: int, seed: int) -> tuple[Any, int]:
    """Trains on the answers alone, until the validation rows are passed. Returns the model and its steps."""
    set_seed(seed)
    model, generator = make(), Generator().manual_seed(seed)
    groups = parameter_groups(model, weight_decay=0.1, kernel_learning_rate=rate)
    optimizer = torch.optim.AdamW(groups, rate, fused=True)
    schedule = get_cosine_schedule_with_warmup(optimizer, steps // 10, steps)
    for step in range(1, steps + 1):
        functional.cross_entropy(*answer(model, task, BATCH, generator)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        if step % CHECK_STEPS == 0 and accuracy(model, task, VALIDATION_SEED) >= PASS_MARK:
            break
    return model, step


def cell(make: Callable[[], Any], task: Any, options: argparse.Namespace) -> str:
    """Chooses the rate on the first seed's validation rows, and describes every seed's test accuracy at that rate."""

    def merit(rate: float) -> tuple[int, float]:
        model, steps = trained(make, task, rate, options.steps, options.seeds[0])
        return -steps, accuracy(model, task, VALIDATION_SEED)

    rate = max(options.rates, key=merit)
    runs = [trained(make, task, rate, options.steps, seed) for seed in options.seeds]
    scores = ", ".join(f"{accuracy(model, task, TEST_SEED):.1f}" for model, _ in runs)
    return f"{scores} | {statistics.median(steps for _, steps in runs):,} at {rate}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--rates", type=float, nargs="+", default=[3e-3, 1e-2])
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    print(f"{describe_machine()}\n\n| Model | Recall, by seed | Steps | Copying, by seed | Steps |")
    print("|---|---|--:|---|--:|")
    for name in options.models:
        cells = (cell(MODELS[name], task, options) for task in (recall, copying))
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
