"""The model of a language-modelling run: a fresh one, or a saved one."""

import dataclasses
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, GPT2Config
from transformers.activations import ACT2FN

from hf_longconv.common.options import require
from hf_longconv.integration.pretrained import load_whole, saved_fields
from hf_longconv.integration.vocabulary import suppress_padding_rows
from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyGPT2Config
from hf_longconv.tasks.language.options import LanguageModeling
from hf_longconv.training.sizes import built_if_it_fits

CONFIGS: list[Any] = [LongConvConfig, ButterflyGPT2Config, GPT2Config]

_BLOCK_SIZE = 1024


def make_config(options: LanguageModeling, fields: dict[str, Any]) -> tuple[Any, int]:
    """Returns the model's config and the block size. A fresh config's vocabulary is set later."""
    if options.model_name_or_path:
        saved_fields(options.model_name_or_path)  # for its errors, which name the cause
        config = AutoConfig.from_pretrained(options.model_name_or_path, trust_remote_code=False)
        if options.model_type not in (None, config.model_type):
            raise ValueError(f"--model_type is {options.model_type}, but the saved model's is {config.model_type}")
        config.update(_without_aliases(type(config), fields))
    else:
        kind = next(kind for kind in CONFIGS if kind.model_type == (options.model_type or "longconv"))
        size = options.block_size or _BLOCK_SIZE
        length = {"kernel_length": size} if kind is LongConvConfig else {"n_positions": max(size, _BLOCK_SIZE)}
        config = kind(**length | _without_aliases(kind, fields))
    if isinstance(config, GPT2Config):  # which checks neither
        require(config, "activation_function", config.activation_function in ACT2FN, f"one of {', '.join(ACT2FN)}")
        for name in ("n_embd", "n_head", "n_layer"):
            require(config, name, getattr(config, name) >= 1, "at least 1")
    block_size = options.block_size or min(_BLOCK_SIZE, getattr(config, "max_position_embeddings", None) or _BLOCK_SIZE)
    check_positions(config, block_size, "model")
    return config, block_size


def check_positions(config: Any, block_size: int, role: str) -> None:
    """Raises if a model with learned positions has too few for a block."""
    if (limit := getattr(config, "max_position_embeddings", None)) and block_size > limit:
        raise ValueError(f"--block_size is {block_size}, but the {role} has only {limit} positions")


def _without_aliases(kind: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """Puts the fields under the names that the config has for them: `hidden_size` is GPT-2's `n_embd`."""
    aliases = kind.attribute_map | ({"intermediate_size": "n_inner"} if issubclass(kind, GPT2Config) else {})
    known, renamed = {field.name for field in dataclasses.fields(kind)}, {}
    for name, value in fields.items():
        if (field_name := aliases.get(name, name)) not in known:
            raise ValueError(f"a {kind.model_type} model has no `{name}`")
        if field_name in renamed:
            raise ValueError(f"`{field_name}` is set under two names")
        renamed[field_name] = value
    return renamed


def fresh_model(config: Any, tokenizer: Any, options: LanguageModeling) -> Any:
    """Makes an untrained model for the tokenizer's vocabulary."""
    vocab_size, multiple = options.vocab_size, options.pad_vocab_size_multiple or 1
    config.vocab_size = vocab_size or len(tokenizer) + -len(tokenizer) % multiple
    if len(tokenizer) > config.vocab_size:
        raise ValueError(f"the tokenizer has {len(tokenizer):,} tokens, and --vocab_size is only {vocab_size:,}")
    for name in ("bos_token_id", "eos_token_id", "pad_token_id"):
        setattr(config, name, getattr(tokenizer, name))
    model = built_if_it_fits(AutoModelForCausalLM.from_config, config)
    suppress_padding_rows(model, len(tokenizer))
    return model


def saved_model(source: str, config: Any, tokenizer: Any) -> Any:
    """Loads a model, and checks that it is causal and that the tokenizer fits it."""
    model = load_whole(AutoModelForCausalLM, source, config=config)
    if len(tokenizer) > (rows := model.get_input_embeddings().num_embeddings):
        raise ValueError(f"the tokenizer has {len(tokenizer):,} tokens, and the vocabulary of {source} only {rows:,}")
    _check_causal(source, model)
    if model.generation_config.suppress_tokens:  # the tokenizer may have grown into the padding
        suppress_padding_rows(model, len(tokenizer))
    return model


@torch.no_grad()
def _check_causal(source: str, model: Any) -> None:
    """Raises if a prediction depends on a later token. Transformers loads BERT as a causal model too."""
    first, second = model(input_ids=torch.tensor([[1, 2], [1, 3]])).logits[:, 0]
    if (first - second).norm() > 1e-3 * first.norm():
        raise ValueError(f"{source} is not causal: its predictions depend on later tokens")
