"""`hf-longconv convert`: converts a checkpoint of the authors' H3 code, a GPT-2, or a causal model's kernels."""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from hf_longconv import LongConvForCausalLM
from hf_longconv.commands import convert_recurrence, output_folder
from hf_longconv.common.options import whole_number
from hf_longconv.convert.gpt2 import from_gpt2, load_gpt2
from hf_longconv.convert.reference import GPT2_VOCABULARY_SIZES, from_reference
from hf_longconv.convert.repair import REPAIR_STEPS
from hf_longconv.data.saved_tokenizer import GPT2_TOKENIZER, has_tokenizer, load_tokenizer
from hf_longconv.data.text_files import read_text
from hf_longconv.integration.vocabulary import suppress_padding_rows

_H3_FLAGS = ("num_attention_heads", "kernel_length", "squash")
_GPT2_FLAGS = ("butterfly_block_size", "butterfly_rank", "repair_steps")
_REPAIR_FLAGS = ("repair_steps", "encoding")
_WEIGHT_SUFFIXES = (".pt", ".pth", ".bin", ".ckpt", ".safetensors")
_REPAIR_ROWS, _REPAIR_LENGTH = 64, 256
_REPAIR_CHARACTERS = 8192  # the characters that are tokenised for each row


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", help="an H3 model's file, or the folder or Hub id of a GPT-2 or of ours")
    parser.add_argument("--output_dir", type=Path, required=True)
    tokenizer_help = f"by default the one saved with the model, or {GPT2_TOKENIZER} if the vocabulary fits it"
    parser.add_argument("--tokenizer_name", help=tokenizer_help)
    h3 = parser.add_argument_group("H3")
    h3.add_argument("--num_attention_heads", type=whole_number, help="needed if the model has attention")
    h3.add_argument("--kernel_length", type=whole_number, help="the longest exact input; a state-space model needs it")
    h3.add_argument("--squash", type=float, help="the λ that a long-convolution model was trained with (default: 0)")
    gpt2 = parser.add_argument_group("GPT-2")
    gpt2.add_argument("--butterfly_block_size", type=whole_number, help="by default the largest that fits, up to 256")
    gpt2.add_argument("--butterfly_rank", type=whole_number, help="by default 5/32 of the block size")
    gpt2.add_argument("--text", type=Path, metavar="FILE", help="text on which to fit each MLP to its original")
    gpt2.add_argument("--encoding", help="encoding of FILE, if it is not UTF-8 and has no byte-order mark")
    gpt2.add_argument("--repair_steps", type=whole_number, help=f"steps of fitting each MLP (default: {REPAIR_STEPS})")
    modes = parser.add_argument_group("a causal long-convolution model")
    modes.add_argument("--state_size", type=whole_number, help="fit a recurrence of so many numbers to each channel")
    modes.add_argument("--test_file", help="score the model on this, before and after")
    modes.add_argument("--test_labels", help="its annotations, for a tagger of DNA")


def run(options: argparse.Namespace) -> None:
    output_folder.check_writable(options.output_dir)
    if options.state_size is not None:
        _refuse(options, (*_H3_FLAGS, *_GPT2_FLAGS, "text"), "does not go with --state_size")
        _refuse(options, () if options.test_file else ("test_labels", "encoding"), "needs --test_file")
        return convert_recurrence.run(options)
    _refuse(options, ("test_file", "test_labels"), "needs --state_size")
    path = Path(options.checkpoint)
    is_file = path.is_file() or path.suffix in _WEIGHT_SUFFIXES
    if is_file and _is_beside_gpt2_config(path):
        raise ValueError(f"{path} is beside a GPT-2's config.json. To convert that model, pass its folder")
    model, tokenizer = (_convert_h3 if is_file else _convert_gpt2)(options)
    with output_folder.writing(options.output_dir) as folder:
        model.save_pretrained(folder)
        if tokenizer is not None:
            tokenizer.save_pretrained(folder)
    print(f"Saved a {type(model).__name__} of {model.num_parameters():,} parameters to {options.output_dir}.")
    if tokenizer is None:
        print("It has no tokenizer, because the vocabulary is not that of GPT-2. Name one with --tokenizer_name.")


def _is_beside_gpt2_config(path: Path) -> bool:
    is_saved = path.name in ("model.safetensors", "pytorch_model.bin") and path.with_name("config.json").is_file()
    return is_saved and PreTrainedConfig.get_config_dict(path.parent)[0].get("model_type") == "gpt2"


def _given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Returns the values of those flags among `names` that the user passed."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _refuse(options: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    if given := _given(options, names):
        raise ValueError(f"--{next(iter(given))} {reason}")


def _default_tokenizer(config: PreTrainedConfig) -> str | None:
    return GPT2_TOKENIZER if config.vocab_size in GPT2_VOCABULARY_SIZES else None


def _convert_h3(options: argparse.Namespace) -> tuple[Any, Any]:
    reason = f"is for a GPT-2, given as a folder or a Hub id, and {options.checkpoint} is a file"
    _refuse(options, (*_GPT2_FLAGS, "text", "encoding"), reason)
    model = from_reference(options.checkpoint, **_given(options, _H3_FLAGS))
    print(f"Squash: {model.config.squash}")
    source = options.tokenizer_name or _default_tokenizer(model.config)
    return model, None if source is None else _attach_tokenizer(model, source)


def _convert_gpt2(options: argparse.Namespace) -> tuple[Any, Any]:
    _refuse(options, _H3_FLAGS, f"is for an H3 model's file, and {options.checkpoint} is not a file")
    _refuse(options, () if options.text else _REPAIR_FLAGS, "needs --text")
    text = read_text(options.text, options.encoding) if options.text else None
    dense = load_gpt2(options.checkpoint)
    saved = options.checkpoint if has_tokenizer(options.checkpoint) else None
    source = options.tokenizer_name or saved or _default_tokenizer(dense.config)
    tokenizer = None if source is None else load_tokenizer(source, dense.config.vocab_size)
    if text is None:
        print("Without --text the MLPs are only projected, and the model is hardly usable until it is trained.")
    rows = None if text is None else _repair_rows(text, tokenizer, min(_REPAIR_LENGTH, dense.config.n_positions))
    return from_gpt2(dense, repair_ids=rows, **_given(options, _GPT2_FLAGS)), tokenizer


def _repair_rows(text: str, tokenizer: Any, length: int) -> Tensor:
    """Returns rows of `length` tokens, spread evenly over the text, on which to fit the MLPs."""
    if tokenizer is None:
        raise ValueError("--text needs a tokenizer, and the model has none; name one with --tokenizer_name")
    if len(text) > _REPAIR_ROWS * _REPAIR_CHARACTERS:  # only excerpts are tokenised
        starts = torch.linspace(0, len(text) - _REPAIR_CHARACTERS, _REPAIR_ROWS, dtype=torch.float64).long().tolist()
        text = "".join(text[start : start + _REPAIR_CHARACTERS] for start in starts)
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
    if len(tokens) < length:
        raise ValueError(f"--text has {len(tokens)} tokens, and the repair needs at least {length}")
    rows = tokens.unfold(0, length, length)
    return rows[torch.linspace(0, len(rows) - 1, min(len(rows), _REPAIR_ROWS)).round().long()]


def _attach_tokenizer(model: LongConvForCausalLM, name: str) -> PreTrainedTokenizerBase:
    """Loads the tokenizer `name`, and makes it and the model agree on special tokens, length and vocabulary."""
    tokenizer = load_tokenizer(name, model.config.vocab_size)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    tokenizer.model_max_length = max(tokenizer.model_max_length, model.config.kernel_length)
    for config in (model.config, model.generation_config):
        for field in ("bos_token_id", "eos_token_id", "pad_token_id"):
            setattr(config, field, getattr(tokenizer, field))
    suppress_padding_rows(model, len(tokenizer))
    return tokenizer
