"""A training step of the `image_small` recipe's model with learned Butterfly blocks, against the fixed transform."""

from collections.abc import Callable
from typing import Any

import torch

from flashbutterfly import cpu
from flashbutterfly.timing import describe_machine, median_seconds
from hf_longconv import LongConvConfig, LongConvForSequenceClassification, parameter_groups, use_fast_paths

FIELDS: dict[str, Any] = {"block_type": "s4", "num_hidden_layers": 4, "hidden_size": 32, "kernels_per_feature": 1}
FIELDS |= {"input_size": 1, "num_labels": 10}
FIELDS |= {"norm_type": "batch", "bidirectional": True, "kernel_form": "decay", "kernel_length": 1024, "squash": 0}


def stepper(block_size: int | None, is_fast: bool = True) -> Callable[[], None]:
    config = LongConvConfig(**FIELDS, butterfly_block_size=block_size)
    model, pixels, labels = LongConvForSequenceClassification(config), torch.randn(32, 1024, 1), torch.arange(32) % 10
    optimizer = torch.optim.AdamW(parameter_groups(model, weight_decay=0.05), fused=True)

    def step() -> None:
        with use_fast_paths(is_fast):
            model(input_values=pixels, labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def main() -> None:
    torch.manual_seed(0)
    print(f"{describe_machine()}, {cpu.instruction_set()}\n")
    fixed, *learned = median_seconds([stepper(size) for size in (None, 16, 32)], rounds=21)
    plain = median_seconds([stepper(size, is_fast=False) for size in (16, 32)], rounds=3)
    print("| Transform | Step | Over the fixed one's | In plain torch |\n|---|--:|--:|--:|")
    print(f"| Fixed | {1e3 * fixed:.0f} ms | | |")
    for size, ours, theirs in zip((16, 32), learned, plain, strict=True):
        print(f"| Blocks of {size} | {1e3 * ours:.0f} ms | {ours / fixed:.1f}× | {theirs / fixed:.0f}× |")


if __name__ == "__main__":
    main()
