"""Fine-tunes a saved language model on a text file with `Trainer`, and pushes it to the Hub. Copy it and edit it.

    python fine_tune_with_trainer.py --model_name_or_path my-model --train_file book.txt --output_dir tuned \
        --push_to_hub --hub_model_id you/tuned

Every field of `TrainingArguments` is a flag too. Without `--push_to_hub`, the model is only saved.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, HfArgumentParser, TrainingArguments

# Importing the package also registers its models with the Auto classes.
from hf_longconv import LongConvTrainer


@dataclass
class Options:
    """The flags that this script adds to those of `TrainingArguments`."""

    model_name_or_path: str = field(metadata={"help": "a causal language model's folder or Hub id"})
    train_file: Path = field(metadata={"help": "UTF-8 text; its last tenth is held out"})
    block_size: int = field(default=128, metadata={"help": "tokens in a row"})
    kernel_learning_rate: float = field(default=1e-4, metadata={"help": "the kernels' peak learning rate"})


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Fine-tunes the model, and returns its held-out loss before and after."""
    parser = HfArgumentParser((Options, TrainingArguments))  # type: ignore[arg-type]
    # `Trainer` saves `use_cache` in the model's config, and generating is slow without it.
    parser.set_defaults(learning_rate=3e-4, weight_decay=0.1, use_cache=True)
    options, arguments = parser.parse_args_into_dataclasses(argv)

    tokenizer = AutoTokenizer.from_pretrained(options.model_name_or_path)
    model = AutoModelForCausalLM.from_pretrained(options.model_name_or_path)

    text = options.train_file.read_text(encoding="utf-8")
    tokens = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])
    if len(tokens) < 10 * options.block_size:
        parser.error(f"{options.train_file} has {len(tokens):,} tokens, too few for ten rows; lower --block_size")
    blocks = tokens.unfold(0, options.block_size, options.block_size)  # (rows, block_size)
    rows = [{"input_ids": block.tolist(), "labels": block.tolist()} for block in blocks]  # the model shifts the labels
    held_out = len(rows) // 10

    trainer = LongConvTrainer(
        model,
        arguments,
        train_dataset=rows[:-held_out],
        eval_dataset=rows[-held_out:],
        processing_class=tokenizer,  # so that it is saved and pushed with the model
        kernel_learning_rate=options.kernel_learning_rate,
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=arguments.resume_from_checkpoint)
    after = trainer.evaluate()["eval_loss"]
    trainer.accelerator.print(f"Held-out loss: {before:.3f} before, {after:.3f} after")
    trainer.save_model()  # with --push_to_hub this also pushes, with a card of the run's settings and loss
    return before, after


if __name__ == "__main__":
    main()
