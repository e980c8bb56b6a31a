"""Turns a tokenizer of the `tokenizers` library into one of Transformers."""

from typing import Any

from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast


def wrap_tokenizer(tokenizer: Any, **settings: Any) -> PreTrainedTokenizerFast:
    """Wraps `tokenizer` so that it gives only the inputs that the models take. Transformers gets the `settings`."""
    inputs = ["input_ids", "attention_mask"]
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_input_names=inputs, **settings)
