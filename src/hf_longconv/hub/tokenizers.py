"""Makes a tokenizer save itself under a class name that Transformers 4 knows too."""

from typing import Any

import transformers


class PreTrainedTokenizerFast(transformers.PreTrainedTokenizerFast):
    """Transformers' own. That is now an alias, and would be saved as `TokenizersBackend`."""


def saving_portably(tokenizer: Any) -> Any:
    """Gives a plain tokenizer that class, and returns it. Any other stays as it is."""
    if type(tokenizer) is transformers.PreTrainedTokenizerFast:
        tokenizer.__class__ = PreTrainedTokenizerFast
    return tokenizer
