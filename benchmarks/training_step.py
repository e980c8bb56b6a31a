"""A training step on a CPU, forward and backward, against plain torch and against its products and convolutions."""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from flashbutterfly import cpu, long_conv
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvForSequenceClassification
from hf_longconv.fast.chain import chain
from plain_torch import plain_body

S4 = {"block_type": "s4", "num_hidden_layers": 4, "bidirectional": True, "kernels_per_feature": 1, "input_size": 1}
TINY = {"block_type": "hyena", "hidden_size": 128, "num_hidden_layers": 2, "vocab_size": 16, "squash": 0}
# A name, and then the config's fields, the length and the batch.
CASES: dict[str, tuple[dict[str, Any], int, int]] = {
    "32, 1,024, 32; BatchNorm": (S4 | {"hidden_size": 32, "norm_type": "batch"}, 1024, 32),
    "64, 4,096, 8; LayerNorm, dropout": (S4 | {"hidden_size": 64, "hidden_dropout": 0.1}, 4096, 8),
    "HyenaDNA `tiny`, 4,096, 4": (TINY | {"embedding_dropout": 0.1}, 4096, 4),
    "HyenaDNA `tiny`, 4,096, 1": (TINY | {"embedding_dropout": 0.1}, 4096, 1),
}
Work = Callable[[], object]


def forward_and_backward(function: Callable[..., Tensor], *inputs: Tensor) -> Work:
    """Returns a call of `function` and of its backward pass, which makes the gradient of every input."""
    gradient = torch.randn_like(function(*inputs))
    return lambda: torch.autograd.grad(function(*inputs), inputs, gradient)


def signal(batch: int, length: int, width: int) -> Tensor:
    return torch.randn(batch, length, width, requires_grad=True)


def convolutions(config: Any, batch: int, length: int) -> list[Work]:
    """Returns the operator's calls that a step makes."""
    width = config.hidden_size
    u, gate, query = (signal(batch, length, width).mT for _ in range(3))
    k, future, short = (torch.randn(shape, requires_grad=True) for shape in [(width, length)] * 2 + [(3 * width, 3)])
    if config.block_type == "s4":
        calls = [forward_and_backward(lambda u, k, future: long_conv(u, k, k_future=future), u, k, future)]
    else:
        calls = [forward_and_backward(lambda u, k, a, b: long_conv(u, k, in_gate=a, out_gate=b), u, k, gate, query)]
        calls.append(forward_and_backward(long_conv, signal(batch, length, 3 * width).mT, short))
    return calls * config.num_hidden_layers


def products(model: Any, batch: int, length: int, apply: Callable[[Tensor, nn.Linear], Tensor]) -> list[Work]:
    """Returns the calls of the blocks' linear layers that a step makes."""
    inputs = functools.cache(functools.partial(signal, batch, length))
    return [
        forward_and_backward(lambda x, *_, layer=layer: apply(x, layer), inputs(layer.in_features), *layer.parameters())
        for layer in model.model.layers.modules()
        if isinstance(layer, nn.Linear)
    ]


def warm_seconds(calls: list[Work]) -> float:
    """Times the calls together, after a run that is not timed, so that they are as warm as in a training loop."""

    def run() -> None:
        for call in calls:
            call()

    return median_seconds([run], rounds=2)[0]


def measure(fields: dict[str, Any], length: int, batch: int, options: argparse.Namespace) -> str:
    model = LongConvForSequenceClassification(LongConvConfig(kernel_length=length, **fields))
    source = torch.randn(batch, length, 1) if "input_size" in fields else torch.randint(7, 11, (batch, length))
    inputs, labels = {model.main_input_name: source}, torch.randint(2, (batch,))
    mask = (torch.arange(length) < torch.randint(length * 7 // 8, length, (batch, 1))).long()

    def plain() -> Tensor:
        return model.classifier(plain_body(model.model, source).mean(1))

    def step(logits: Callable[[], Tensor]) -> None:
        model.zero_grad()
        functional.cross_entropy(logits(), labels).backward()

    torch.testing.assert_close(model.eval()(**inputs).logits, plain(), atol=1e-4, rtol=0)
    model.train()
    passes: dict[str, Callable[[], Tensor]] = {
        "ours": lambda: model(**inputs).logits,
        "padded": lambda: model(**inputs, attention_mask=mask).logits,  # next, so that both meet the same noise
        "plain": plain,
    }
    if not options.no_compile:
        passes["compiled"] = torch.compile(plain)
    work: dict[str, list[Work]] = {name: [functools.partial(step, logits)] for name, logits in passes.items()}
    work["convolutions"] = convolutions(model.config, batch, length)
    work["torch's"], work["the core's"] = (products(model, batch, length, f) for f in (lambda x, f: f(x), chain))
    rounds = [[warm_seconds(calls) for calls in work.values()] for _ in range(options.rounds)]
    time = dict(zip(work, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    ours, compiled = time["ours"], "" if options.no_compile else f"{time['compiled'] / time['ours']:.1f}×"
    over = (ours / (time["convolutions"] + time[name]) for name in ("torch's", "the core's"))
    ratios = " | ".join(f"{ratio:.2f}×" for ratio in (*over, time["padded"] / ours))
    return f"{1e3 * ours:.0f} ms | {time['plain'] / ours:.1f}× | {compiled} | {ratios}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no_compile", action="store_true", help="leave out `torch.compile`, which takes minutes")
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"{describe_machine()}, {cpu.instruction_set()}\n")
    print("| Width, length, batch | Step | Gain on eager | On compiled | Over torch's products | Over ours | Padded |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, case in CASES.items():
        print(f"| {name} | {measure(*case, options)} |", flush=True)


if __name__ == "__main__":
    main()
