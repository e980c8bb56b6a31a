"""Convert a checkpoint of the authors' H3 code into a folder that `from_pretrained` loads."""

import argparse
from pathlib import Path

from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_longconv import LongConvForCausalLM
from hf_longconv.commands import output_folder
from hf_longconv.convert.reference import GPT2_VOCABULARY_SIZES, from_reference, suppress_padding_rows

_GPT2 = "openai-community/gpt2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, help="a safetensors file, a state dict or a Lightning checkpoint")
    parser.add_argument("--output_dir", type=Path, required=True)
    parser.add_argument("--num_attention_heads", type=int, help="needed if the model has attention")
    parser.add_argument("--kernel_length", type=int, help="needed for a state-space model: the longest exact input")
    parser.add_argument(
        "--squash", type=float, default=0.0, help="the λ that a long-convolution model was trained with"
    )
    parser.add_argument("--tokenizer_name", help=f"a folder or a Hub id (default: {_GPT2}, if the vocabulary fits it)")


def run(options: argparse.Namespace) -> None:
    output_folder.check_writable(options.output_dir)
    model = from_reference(
        options.checkpoint,
        num_attention_heads=options.num_attention_heads,
        kernel_length=options.kernel_length,
        squash=options.squash,
    )
    name = options.tokenizer_name or (_GPT2 if model.config.vocab_size in GPT2_VOCABULARY_SIZES else None)
    tokenizer = None if name is None else _attach_tokenizer(model, name)
    with output_folder.writing(options.output_dir) as folder:
        model.save_pretrained(folder)
        if tokenizer is not None:
            tokenizer.save_pretrained(folder)
    print(f"Saved {model.num_parameters():,} parameters to {options.output_dir}, with squash {model.config.squash}.")
    print(f"Tokenizer: {name or 'none. The vocabulary is not that of GPT-2; name one with --tokenizer_name.'}")


def _attach_tokenizer(model: LongConvForCausalLM, name: str) -> PreTrainedTokenizerBase:
    tokenizer, vocab_size = AutoTokenizer.from_pretrained(name), model.config.vocab_size
    if len(tokenizer) > vocab_size:
        raise ValueError(f"the tokenizer {name} has {len(tokenizer):,} tokens, and the model only {vocab_size:,}")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.model_max_length = max(tokenizer.model_max_length, model.config.kernel_length)
    for config in (model.config, model.generation_config):
        for field in ("bos_token_id", "eos_token_id", "pad_token_id"):
            setattr(config, field, getattr(tokenizer, field))
    suppress_padding_rows(model, len(tokenizer))
    return tokenizer
