"""Trains small byte-level models of one width, and scores them: ours, their ablations and their rivals."""

import argparse
import functools
import math
import statistics
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from transformers import (
    AutoModelForCausalLM,
    GPT2Config,
    Lfm2Config,
    LlamaConfig,
    PreTrainedModel,
    TrainingArguments,
    set_seed,
)

from flashbutterfly.timing import describe_machine
from hf_longconv import LongConvConfig, LongConvForCausalLM, LongConvTrainer
from hf_longconv.data.byte_level import ByteBlocks
from hf_longconv.tasks.language.build import language_model_fields

LENGTH, WIDTH, DEPTH, HEADS = 256, 128, 4, 4
SIZES: dict[str, Any] = {
    "vocab_size": 256,
    "hidden_size": WIDTH,
    "num_hidden_layers": DEPTH,
    "num_attention_heads": HEADS,
}
SCORED_BYTES = 131_072
LEARNING_RATE = 3e-3


def long_conv_model(**fields: Any) -> PreTrainedModel:
    fields = SIZES | {"kernel_length": LENGTH} | fields
    return LongConvForCausalLM(LongConvConfig(**fields))


def gated_model(depth: int = DEPTH, **fields: Any) -> PreTrainedModel:
    """Gated blocks, and one of attention. With five in all, it is that of `hf-longconv train language_modeling`."""
    sizes = {"num_hidden_layers": depth, "intermediate_size": 384}
    return long_conv_model(**language_model_fields(WIDTH, depth) | sizes | fields)


def swiglu_rival(config_class: Any, **fields: Any) -> PreTrainedModel:
    """Its wider MLPs make up for the parameters of our kernels."""
    fields |= {"intermediate_size": 472, "num_key_value_heads": HEADS, "tie_word_embeddings": True}
    fields["initializer_range"] = 0.05  # as ours, and better than their own
    return AutoModelForCausalLM.from_config(config_class(**SIZES, **fields, pad_token_id=None, use_cache=False))


def gpt2_model(config_class: Any = GPT2Config, **fields: Any) -> PreTrainedModel:
    sizes = {"vocab_size": 256, "n_positions": LENGTH, "n_embd": WIDTH, "n_layer": DEPTH, "n_head": HEADS}
    config = config_class(**sizes | fields, bos_token_id=0, eos_token_id=0)
    config.resid_pdrop = config.embd_pdrop = config.attn_pdrop = 0.0  # ours has no dropout either
    return AutoModelForCausalLM.from_config(config)


MODELS: dict[str, Callable[[], PreTrainedModel]] = {
    "default": functools.partial(gated_model, DEPTH + 1),
    "gated-attention": gated_model,
    "gated": functools.partial(gated_model, attention_layers=[]),
    "lfm2": functools.partial(swiglu_rival, Lfm2Config, full_attn_idxs=[1], block_auto_adjust_ff_dim=False),
    "llama": functools.partial(swiglu_rival, LlamaConfig),
    "default-4-taps": functools.partial(gated_model, DEPTH + 1, kernel_length=4),
    "gated-4-taps": functools.partial(gated_model, attention_layers=[], kernel_length=4),
    "long-conv": functools.partial(long_conv_model, attention_layers=[1]),
    "hyena": functools.partial(long_conv_model, block_type="hyena"),
    "gpt2": gpt2_model,
}


class Contest(NamedTuple):
    """Models that all train for so many `steps` on 16 rows of `length` bytes. Each may have its own `rates`."""

    models: Mapping[str, Callable[[], PreTrainedModel]]
    length: int
    steps: int
    rates: Mapping[str, dict[str, float]] = {}

    def bits_per_byte(self, name: str, train: bytes, valid: bytes, seed: int) -> float:
        set_seed(seed)
        rates: dict[str, Any] = {"learning_rate": LEARNING_RATE} | self.rates.get(name, {})
        with tempfile.TemporaryDirectory() as scratch:
            arguments = TrainingArguments(
                scratch,
                max_steps=self.steps,
                per_device_train_batch_size=16,
                learning_rate=rates.pop("learning_rate"),
                weight_decay=0.1,
                warmup_steps=self.steps // 10,
                lr_scheduler_type="cosine",
                seed=seed,
                save_strategy="no",
                logging_strategy="no",
                use_cpu=True,
            )
            trainer = LongConvTrainer(
                self.models[name](), arguments, train_dataset=ByteBlocks(train, self.length), **rates
            )
            trainer.train()
            return trainer.evaluate(ByteBlocks(valid, self.length))["eval_loss"] / math.log(2)

    def main(self, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("train_file", type=Path)
        parser.add_argument("validation_file", type=Path, help=f"its first {SCORED_BYTES:,} bytes are scored")
        parser.add_argument("--models", nargs="+", choices=self.models, default=self.models)
        parser.add_argument("--steps", type=int, default=self.steps)
        parser.add_argument("--seed", type=int, nargs="+", default=[0, 1, 2])
        parser.add_argument("--train_bytes", type=int, help="train on only so many, and so for more epochs")
        options = parser.parse_args()
        train = options.train_file.read_bytes()[: options.train_bytes]
        valid, contest = options.validation_file.read_bytes()[:SCORED_BYTES], self._replace(steps=options.steps)

        rows = []
        for name in options.models:
            bits = [contest.bits_per_byte(name, train, valid, seed) for seed in options.seed]
            each, size = ", ".join(f"{value:.3f}" for value in bits), self.models[name]().num_parameters()
            rows.append(f"| `{name}` | {size:,} | {statistics.mean(bits):.3f} | {each} |")
        print(f"\n{describe_machine()}\n\n| Model | Parameters | Bits per byte | By seed |\n|---|--:|--:|---|")
        print("\n".join(rows))


if __name__ == "__main__":
    Contest(MODELS, LENGTH, steps=600).main(__doc__)
