"""`hf-longconv generate`: continues a prompt with a causal language model."""

import argparse
import math
from typing import Any

import torch
from transformers import AutoModelForCausalLM, set_seed

from hf_longconv.common.options import require, whole_number
from hf_longconv.data.corpus.encoding import Encoder
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.inference.loading import load_model

_COLDEST = 1e-30  # a lower temperature overflows the logits, and would pick the likeliest token anyway


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a causal language model's folder or Hub id")
    parser.add_argument("prompt", nargs="?", default="", help="without one, the model starts a new document")
    parser.add_argument("--max_new_tokens", type=whole_number, default=200, help="default: %(default)s")
    parser.add_argument("--temperature", type=float, default=0.7, help="0 is greedy; default: %(default)s")
    parser.add_argument("--seed", type=whole_number, help="give one to get the same text each time")
    parser.add_argument("--use_cpu", action="store_true", help="use the CPU even if there is a GPU")


def run(options: argparse.Namespace) -> None:
    require(options, "max_new_tokens", options.max_new_tokens >= 1, "at least 1")
    require(options, "temperature", 0 <= options.temperature < math.inf, "at least 0")
    model = load_model(options.model, options.use_cpu)
    if type(model) is not AutoModelForCausalLM._model_mapping.get(type(model.config), None):
        raise ValueError(f"{options.model} is a {type(model).__name__}, and no causal language model")
    if options.seed is not None:
        set_seed(options.seed)
    print(sample(model, load_tokenizer(options.model), options.prompt, options.max_new_tokens, options.temperature))


def sample(model: Any, tokenizer: Any, prompt: str, tokens: int, temperature: float) -> str:
    """Returns `prompt` and up to `tokens` new tokens, as text that is safe to print."""
    (encoded,) = Encoder(tokenizer)([prompt or None])
    ids = torch.tensor([encoded.tolist()], device=model.device)
    if ids.shape[1] + tokens > (limit := getattr(model.config, "max_position_embeddings", math.inf)):
        reason = f"the model has {limit:,} positions, and the prompt takes {ids.shape[1]:,}"
        raise ValueError(f"{reason}; lower --max_new_tokens")
    sampling = {"do_sample": True, "temperature": temperature} if temperature > _COLDEST else {"do_sample": False}
    mask = torch.ones_like(ids)
    (output,) = model.generate(ids, attention_mask=mask, max_new_tokens=tokens, use_cache=True, **sampling)
    text = tokenizer.decode(output, skip_special_tokens=True)
    # A stray control byte would be a command to the terminal.
    return "".join(char if char.isprintable() or char in "\n\t" else "\ufffd" for char in text)
