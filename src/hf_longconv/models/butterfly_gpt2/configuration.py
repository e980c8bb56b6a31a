"""The configuration of a Butterfly GPT-2."""

import math
from typing import Any

from huggingface_hub.dataclasses import strict
from transformers import GPT2Config

from flashbutterfly import BACKENDS
from hf_longconv.models.checked_config import FORMAT_VERSION, CheckedConfig

_PAPER_BLOCK_SIZE = 256
_RANK_PER_FEATURE = 5 / 32  # 40 of 256, which gives the paper's 86M parameters


@strict
class ButterflyGPT2Config(CheckedConfig, GPT2Config):
    """The configuration of a GPT-2 whose MLPs have Butterfly matrices.

    It has the fields of Transformers' `GPT2Config`, and these. The defaults are the paper's model.

    Args:
        butterfly_block_size: Features in a block. It must divide `n_embd` and the MLP's width, and is by default the
            largest number up to 256 that does.
        butterfly_rank: The rank of the map from each input block to each output block. By default 5/32 of a block.
        butterfly_backend: The backend of the Butterfly product. It depends on the machine, so it is never saved.
        format_version: The version of the saved format. A config from a later one is refused.
    """

    model_type = "butterfly_gpt2"
    auto_classes = {
        "AutoConfig": "ButterflyGPT2Config",
        "AutoModel": "ButterflyGPT2Model",
        "AutoModelForCausalLM": "ButterflyGPT2LMHeadModel",
        "AutoModelForSequenceClassification": "ButterflyGPT2ForSequenceClassification",
    }

    butterfly_block_size: int | None = None
    butterfly_rank: int | None = None
    butterfly_backend: str = "auto"
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: Any) -> None:
        # Not in a checkpoint's code.
        self._warn_of_misspellings(kwargs.keys() - self.attribute_map.keys())
        super().__post_init__(**kwargs)  # first, because `hidden_size` may still set `n_embd`
        if self.butterfly_block_size is None:
            common = math.gcd(self.n_embd, self.mlp_size)
            self.butterfly_block_size = max(size for size in range(1, _PAPER_BLOCK_SIZE + 1) if common % size == 0)
            if self.butterfly_block_size <= 2:  # its factors would be no smaller than the dense matrix
                widths = f"`n_embd` ({self.n_embd}) and `n_inner` ({self.mlp_size})"
                raise ValueError(f"{widths} share no useful `butterfly_block_size`")
        if self.butterfly_rank is None:
            self.butterfly_rank = max(1, round(_RANK_PER_FEATURE * self.butterfly_block_size))

    @property
    def mlp_size(self) -> int:
        """The width of the MLPs."""
        return 4 * self.n_embd if self.n_inner is None else self.n_inner

    def validate_butterfly(self) -> None:
        """Checks the block size, the rank and the backend."""
        size = self.butterfly_block_size or 0
        divides = size >= 1 and self.n_embd % size == self.mlp_size % size == 0
        self._require("butterfly_block_size", divides, f"a divisor of both {self.n_embd} and {self.mlp_size}")
        self._require("butterfly_rank", 1 <= (self.butterfly_rank or 0) <= size, f"from 1 to the block size, {size}")
        self._require("butterfly_backend", self.butterfly_backend in BACKENDS, " or ".join(map(repr, BACKENDS)))
