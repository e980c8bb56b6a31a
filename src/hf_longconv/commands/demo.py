"""`hf-longconv demo`: trains a small byte-level language model, saves it, loads it again and samples from it."""

import argparse
import math
import re
import tempfile
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer, ProgressCallback, TrainingArguments, set_seed
from transformers.utils import logging

from flashbutterfly import cpu
from hf_longconv import LongConvConfig, LongConvForCausalLM, LongConvTrainer
from hf_longconv.commands import output_folder
from hf_longconv.commands.generate import sample
from hf_longconv.common.options import whole_number
from hf_longconv.data.byte_level import ByteBlocks, byte_tokenizer
from hf_longconv.data.text_files import read_text
from hf_longconv.tasks.language.build import LANGUAGE_BLOCK

_LENGTH = 128
_BATCH = 16
_FEWEST_BYTES = 10 * _LENGTH  # a tenth is held out, and must fill a block
_MOST_HELD_OUT_BYTES = 32_768
_PROMPT_CHARACTERS = 24
_SAMPLE_BYTES = 300
_LAYOUT = re.compile(r"[-=*~]{4}|>>>|::=|\||\S {3,}\S")  # rules, code, grammars and tables
_FEWEST_WORDS = 12  # in a paragraph of prose


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--text", type=Path, metavar="FILE", help="text to learn (default: Python's own help topics)")
    parser.add_argument("--encoding", help="encoding of FILE, if it is not UTF-8 and has no byte-order mark")
    parser.add_argument("--output_dir", type=Path, default=Path("longconv-demo"), help="default: %(default)s")
    parser.add_argument("--max_steps", type=whole_number, default=600, help="default: %(default)s")
    parser.add_argument("--seed", type=whole_number, default=0, help="default: %(default)s")


def run(options: argparse.Namespace) -> None:
    if options.max_steps < 1:
        raise ValueError(f"--max_steps must be at least 1, got {options.max_steps}")
    if options.encoding and not options.text:
        raise ValueError("--encoding describes the file given with --text, and there is none")
    train, held_out = _split(read_text(options.text, options.encoding) if options.text else _python_help())
    output_folder.check_writable(options.output_dir)
    logging.disable_progress_bar()  # for saving and loading; the trainer's bar stays

    set_seed(options.seed)
    tokenizer = byte_tokenizer()
    config = LongConvConfig(
        vocab_size=len(tokenizer),
        hidden_size=128,
        num_hidden_layers=3,
        initializer_range=0.05,
        kernel_length=_LENGTH,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
        **LANGUAGE_BLOCK,
    )
    model = LongConvForCausalLM(config)
    print(f"Text:    {len(train):,} bytes to learn, {len(held_out):,} held out")
    print(f"Model:   {model.num_parameters():,} parameters")
    print("Backend:", "torch" if cpu.why_unavailable() else f"cpu ({cpu.instruction_set()})", flush=True)
    _train(model, train, held_out, options)

    with output_folder.writing(options.output_dir) as folder:
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    print(f"Saved to {options.output_dir}. A sample from the reloaded model:\n")
    reloaded = AutoModelForCausalLM.from_pretrained(options.output_dir)
    prompt = held_out.decode(errors="ignore")[:_PROMPT_CHARACTERS]
    print(sample(reloaded, AutoTokenizer.from_pretrained(options.output_dir), prompt, _SAMPLE_BYTES, temperature=0.7))


def _python_help() -> str:
    """Returns the prose of Python's help topics, a paragraph on each line."""
    # The topics repeat whole sections, which would put held-out text among the training text.
    paragraphs = dict.fromkeys(paragraph for topic in topics.values() for paragraph in topic.split("\n\n"))
    # Only prose is kept: once a small model samples a table's rule or an indent, it repeats that for ever.
    prose = (paragraph.split() for paragraph in paragraphs if not _LAYOUT.search(paragraph))
    return "\n".join(" ".join(words) for words in prose if len(words) >= _FEWEST_WORDS)


def _split(text: str) -> tuple[bytes, bytes]:
    """Holds out the end of the text, from the start of a word if there is one near."""
    data = text.encode()
    if len(data) < _FEWEST_BYTES:
        raise ValueError(f"the text has {len(data):,} bytes, and the demo needs at least {_FEWEST_BYTES:,}")
    cut = len(data) - min(len(data) // 10, _MOST_HELD_OUT_BYTES)
    cut = data.rfind(b" ", cut - _LENGTH, cut) + 1 or cut
    return data[:cut], data[cut:]


def _train(model: LongConvForCausalLM, train: bytes, held_out: bytes, options: argparse.Namespace) -> None:
    # Overlapping blocks, about as many as the run's steps will use.
    stride = max(1, min(_LENGTH, len(train) // (options.max_steps * _BATCH)))
    with tempfile.TemporaryDirectory() as scratch:
        arguments = TrainingArguments(
            scratch,
            max_steps=options.max_steps,
            per_device_train_batch_size=_BATCH,
            learning_rate=3e-3,
            weight_decay=0.1,
            warmup_steps=options.max_steps // 10,
            lr_scheduler_type="cosine",
            logging_steps=10,
            save_strategy="no",
            seed=options.seed,
            disable_tqdm=False,
            use_cpu=True,
            use_cache=True,  # `Trainer` writes this into the model's config
        )
        train_blocks, held_out_blocks = ByteBlocks(train, _LENGTH, stride), ByteBlocks(held_out, _LENGTH)
        trainer = LongConvTrainer(model, arguments, train_dataset=train_blocks, eval_dataset=held_out_blocks)
        trainer.remove_callback(ProgressCallback)
        trainer.add_callback(_BitsPerByteBar)
        print(f"Held-out bits per byte before: {trainer.evaluate()['eval_loss'] / math.log(2):.2f}", flush=True)
        trainer.train()
        print(f"Held-out bits per byte after:  {trainer.evaluate()['eval_loss'] / math.log(2):.2f}")


class _BitsPerByteBar(ProgressCallback):
    """Shows the loss in the bar, where `Trainer` would print a line for each log."""

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, float] | None = None, **kwargs: Any) -> None:
        """Writes the latest training loss beside the bar."""
        if self.training_bar is not None and logs and "loss" in logs:
            self.training_bar.set_postfix_str(f"{logs['loss'] / math.log(2):.2f} bits per byte")
