"""Text as bytes: a tokenizer that needs no download, and blocks for a language model."""

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from torch import Tensor
from torch.utils.data import Dataset

from hf_longconv.data.cutting import LONGEST_UNCUT_TEXT
from hf_longconv.data.wrapping import wrap_tokenizer
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast
from hf_longconv.transformers_internals import bytes_to_unicode

END_OF_TEXT = "<|endoftext|>"


def byte_tokenizer(
    mask_token: str | None = None, model_max_length: int = LONGEST_UNCUT_TEXT
) -> PreTrainedTokenizerFast:
    """Makes a tokenizer in which a token's id is its UTF-8 byte.

    Id 256 ends a text, and pads.

    Args:
        mask_token: A token for masked language modelling. It gets id 257, wherever a text spells it out.
        model_max_length: The number of tokens to which `truncation=True` cuts a text.
    """
    tokenizer = Tokenizer(models.BPE({symbol: byte for byte, symbol in bytes_to_unicode().items()}, merges=[]))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer.decoder = decoders.ByteLevel()
    wrapped = with_end_of_text(tokenizer, model_max_length)
    if mask_token is not None:
        wrapped.add_special_tokens({"mask_token": mask_token})
        wrapped.split_special_tokens = wrapped.init_kwargs["split_special_tokens"] = False
    return wrapped


def with_end_of_text(tokenizer: Tokenizer, model_max_length: int = LONGEST_UNCUT_TEXT) -> PreTrainedTokenizerFast:
    """Wraps `tokenizer` for Transformers, with one token that both ends a text and pads.

    A text that spells out that token is still read as text.
    """
    special = {"eos_token": END_OF_TEXT, "pad_token": END_OF_TEXT}
    return wrap_tokenizer(tokenizer, model_max_length=model_max_length, split_special_tokens=True, **special)


class ByteBlocks(Dataset[dict[str, Tensor]]):
    """A data set of every whole block of `length` bytes that starts at a multiple of `stride`."""

    def __init__(self, data: bytes, length: int, stride: int | None = None) -> None:
        self._blocks = torch.frombuffer(bytearray(data), dtype=torch.uint8).unfold(0, length, stride or length)

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        block = self._blocks[index].long()
        return {"input_ids": block, "labels": block}
