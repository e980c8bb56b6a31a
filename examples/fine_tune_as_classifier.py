"""Fine-tunes a saved language model as a classifier of texts, with `Trainer`. Copy it and edit it.

    python fine_tune_as_classifier.py --model_name_or_path my-model --train_file reviews.csv --output_dir classifier

Every field of `TrainingArguments` is a flag too, such as `--push_to_hub`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    HfArgumentParser,
    TrainingArguments,
    set_seed,
)

# Importing the package also registers its models with the Auto classes.
from hf_longconv import LongConvTrainer


@dataclass
class Options:
    """The flags that this script adds to those of `TrainingArguments`."""

    model_name_or_path: str = field(metadata={"help": "a language model's folder or Hub id"})
    train_file: Path = field(metadata={"help": "UTF-8 CSV with the columns `text` and `label`; a tenth is held out"})
    max_seq_length: int = field(default=1024, metadata={"help": "texts are cut to this many tokens"})
    kernel_learning_rate: float = field(default=1e-4, metadata={"help": "the kernels' peak learning rate"})


def accuracy(outputs: Any) -> dict[str, float]:
    return {"accuracy": float((outputs.predictions.argmax(1) == outputs.label_ids).mean())}


def main(argv: Sequence[str] | None = None) -> float:
    """Fine-tunes the model, and returns its held-out accuracy."""
    parser = HfArgumentParser((Options, TrainingArguments))  # type: ignore[arg-type]
    parser.set_defaults(learning_rate=3e-4, weight_decay=0.1)
    options, arguments = parser.parse_args_into_dataclasses(argv)
    set_seed(arguments.seed)  # for the new head, and the rows that are held out

    table = pandas.read_csv(options.train_file, dtype=str, keep_default_na=False).sample(frac=1)
    if not {"text", "label"} <= set(table) or len(table) < 10:
        parser.error(f"{options.train_file} needs the columns `text` and `label`, and at least ten rows")
    label2id = {name: index for index, name in enumerate(sorted(set(table.label)))}

    tokenizer = AutoTokenizer.from_pretrained(options.model_name_or_path, model_max_length=options.max_seq_length)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    # The body comes from the language model. Transformers reports that the head is new.
    model = AutoModelForSequenceClassification.from_pretrained(
        options.model_name_or_path, label2id=label2id, id2label=dict(enumerate(label2id))
    )

    rows = [{**tokenizer(x.text, truncation=True), "labels": label2id[x.label]} for x in table.itertuples()]
    held_out = len(rows) // 10
    trainer = LongConvTrainer(
        model,
        arguments,
        train_dataset=rows[held_out:],
        eval_dataset=rows[:held_out],
        processing_class=tokenizer,  # it pads each batch, and is saved with the model
        compute_metrics=accuracy,
        kernel_learning_rate=options.kernel_learning_rate,
    )
    trainer.train(resume_from_checkpoint=arguments.resume_from_checkpoint)
    score = trainer.evaluate()["eval_accuracy"]
    trainer.accelerator.print(f"Held-out accuracy: {score:.1%}")
    trainer.save_model()
    return score


if __name__ == "__main__":
    main()
