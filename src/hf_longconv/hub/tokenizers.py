"""Makes a tokenizer save itself under a class name that Transformers 4 knows too."""

from typing import Any

import transformers


class PreTrainedTokenizerFast(transformers.PreTrainedTokenizerFast):
    """Transformers' class, saved under this name. In Transformers 5 the name is an alias for `TokenizersBackend`."""


def saving_portably(tokenizer: Any) -> Any:
    """Returns `tokenizer`, changed to the class above if it has Transformers' generic one. Any other stays as is."""
    if type(tokenizer) is transformers.PreTrainedTokenizerFast:
        tokenizer.__class__ = PreTrainedTokenizerFast
    return tokenizer
