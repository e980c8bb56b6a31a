"""Trains small byte-level models of one width and depth, and scores them: ours, their ablations and their rivals."""

import argparse
import functools
import math
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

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
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK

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


def gated_model(**fields: Any) -> PreTrainedModel:
    """The model of `hf-longconv train language_modeling`."""
    return long_conv_model(**LANGUAGE_BLOCK | {"intermediate_size": 384, "initializer_range": 0.05} | fields)


def swiglu_rival(config_class: Any, **fields: Any) -> PreTrainedModel:
    """Its wider MLPs make up for the parameters of our kernels."""
    fields |= {"intermediate_size": 472, "num_key_value_heads": HEADS, "tie_word_embeddings": True}
    fields["initializer_range"] = 0.05  # as ours, and better than their own
    return AutoModelForCausalLM.from_config(config_class(**SIZES, **fields, pad_token_id=None, use_cache=False))


def gpt2_model() -> PreTrainedModel:
    config = GPT2Config(
        vocab_size=256,
        n_positions=LENGTH,
        n_embd=WIDTH,
        n_layer=DEPTH,
        n_head=HEADS,
        bos_token_id=0,
        eos_token_id=0,
    )
    config.resid_pdrop = config.embd_pdrop = config.attn_pdrop = 0.0  # ours has no dropout either
    return AutoModelForCausalLM.from_config(config)


MODELS: dict[str, Callable[[], PreTrainedModel]] = {
    "gated": gated_model,
    "lfm2": functools.partial(swiglu_rival, Lfm2Config, full_attn_idxs=[1], block_auto_adjust_ff_dim=False),
    "llama": functools.partial(swiglu_rival, LlamaConfig),
    "gated-4-taps": functools.partial(gated_model, kernel_length=4),
    "long-conv": functools.partial(long_conv_model, attention_layers=[1]),
    "hyena": functools.partial(long_conv_model, block_type="hyena"),
    "gpt2": gpt2_model,
}


def train_and_score(model: PreTrainedModel, train: bytes, valid: bytes, steps: int, seed: int) -> float:
    """Bits per byte."""
    with tempfile.TemporaryDirectory() as scratch:
        arguments = TrainingArguments(
            scratch,
            max_steps=steps,
            per_device_train_batch_size=16,
            learning_rate=LEARNING_RATE,
            weight_decay=0.1,
            warmup_steps=steps // 10,
            lr_scheduler_type="cosine",
            seed=seed,
            save_strategy="no",
            logging_strategy="no",
            use_cpu=True,
        )
        trainer = LongConvTrainer(model, arguments, train_dataset=ByteBlocks(train, LENGTH))
        trainer.train()
        return trainer.evaluate(ByteBlocks(valid, LENGTH))["eval_loss"] / math.log(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train_file", type=Path)
    parser.add_argument("validation_file", type=Path, help=f"its first {SCORED_BYTES:,} bytes are scored")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    train, valid = options.train_file.read_bytes(), options.validation_file.read_bytes()[:SCORED_BYTES]

    rows = []
    for name in options.models:
        bits = []
        for seed in options.seed:
            set_seed(seed)
            model = MODELS[name]()
            bits.append(train_and_score(model, train, valid, options.steps, seed))
        each = ", ".join(f"{value:.3f}" for value in bits)
        rows.append(f"| `{name}` | {model.num_parameters():,} | {statistics.mean(bits):.3f} | {each} |")
    print(f"\n{describe_machine()}\n\n| Model | Parameters | Bits per byte | By seed |\n|---|--:|--:|---|")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
