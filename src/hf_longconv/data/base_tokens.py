"""DNA as tokens: a tokenizer with a token for each base, and two ways to vary a batch."""

from typing import Any

import numpy
import torch
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, processors
from torch import Tensor

from hf_longconv.data.bases import AMBIGUOUS, COMPLEMENTS
from hf_longconv.data.cutting import LONGEST_UNCUT_TEXT
from hf_longconv.data.wrapping import wrap_tokenizer
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast

MOST_DNA_TOKENS = 64
# Soft-masked bases, RNA's U and IUPAC's codes for several bases, which would all be unknown tokens.
_SPELLINGS = {"A": "a", "C": "c", "G": "g", "T": "tuU", "N": "n" + AMBIGUOUS + AMBIGUOUS.lower()}
_SPECIAL = {"pad_token": "[PAD]", "unk_token": "[UNK]", "cls_token": "[CLS]", "sep_token": "[SEP]"}
_IDS = {token: index for index, token in enumerate([*_SPECIAL.values(), *_SPELLINGS])}
_BASE_OF = {letter: base for base, others in _SPELLINGS.items() for letter in base + others}
_ID_OF_BYTE = numpy.array([_IDS[_BASE_OF.get(chr(byte), "[UNK]")] for byte in range(256)], numpy.int64)


def respelling() -> list[Any]:
    """The normalizers that turn every spelling of a base into one of the five plain ones."""
    # A stopped run keeps a checksum of these patterns, so they must not be written in another way.
    patterns = {base: f"[{others}]" if len(others) > 1 else others for base, others in _SPELLINGS.items()}
    return [normalizers.Replace(Regex(pattern), base) for base, pattern in patterns.items()]


def base_tokenizer(marks_ends: bool = True) -> PreTrainedTokenizerFast:
    """Makes a tokenizer with a token for each of A, C, G, T and N. It skips whitespace.

    With `marks_ends`, a token stands at each end of a sequence. A long kernel can then tell a base its distance.
    """
    tokenizer = Tokenizer(models.BPE(_IDS, merges=[], unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.Sequence([normalizers.Replace(Regex(r"\s+"), ""), *respelling()])
    marks = [(mark, _IDS[mark]) for mark in ("[CLS]", "[SEP]")]
    if marks_ends:
        tokenizer.post_processor = processors.TemplateProcessing("[CLS] $A [SEP]", "[CLS] $A [SEP] $B:1 [SEP]:1", marks)
    tokenizer.decoder = decoders.Fuse()
    return wrap_tokenizer(tokenizer, model_max_length=LONGEST_UNCUT_TEXT, split_special_tokens=True, **_SPECIAL)


def knows_only_bases(tokenizer: Any) -> bool:
    """Whether the only letters that a tokenizer knows are the five plain bases."""
    if len(tokenizer) > MOST_DNA_TOKENS:
        return False
    return {token for token in tokenizer.get_vocab() if len(token) == 1} == set(_SPELLINGS)


def is_base_tokenizer(tokenizer: Any) -> bool:
    """Whether a tokenizer is that of `base_tokenizer`, for which `encode_bases` can stand in."""
    is_as_made = tokenizer.padding_side == tokenizer.truncation_side == "right"
    return is_as_made and len(tokenizer) == len(_IDS) and tokenizer.get_vocab() == _IDS


def encode_bases(sequences: list[str], limit: int) -> dict[str, Tensor]:
    """Gives the padded batch that `base_tokenizer` would, many times faster. The sequences hold no whitespace."""
    rows = [b"<%b>" % sequence[: max(0, limit - 2)].encode("ascii", "replace") for sequence in sequences]
    lengths = numpy.array(list(map(len, rows)))
    mask = numpy.arange(lengths.max()) < lengths[:, None]
    ids = numpy.full(mask.shape, _IDS["[PAD]"], numpy.int64)
    ids[mask] = _ID_OF_BYTE[numpy.frombuffer(b"".join(rows), numpy.uint8)]
    ids[:, 0], ids[range(len(ids)), lengths - 1] = _IDS["[CLS]"], _IDS["[SEP]"]
    return {"input_ids": torch.from_numpy(ids), "attention_mask": torch.from_numpy(mask.astype(numpy.int64))}


class HideBases:
    """Replaces a random `share` of the bases in a tokenizer's ids by N. The others keep their distances."""

    def __init__(self, tokenizer: Any, share: float) -> None:
        if not knows_only_bases(tokenizer):
            raise ValueError("--base_dropout needs a model of DNA, whose tokenizer has a token for each base")
        *bases, self._unknown = tokenizer.convert_tokens_to_ids(list("ACGTN"))
        self._bases, self._share = torch.tensor(bases), share

    def __call__(self, ids: Tensor) -> Tensor:
        is_chosen = torch.rand(ids.shape, device=ids.device) < self._share
        return ids.masked_fill(is_chosen & torch.isin(ids, self._bases.to(ids.device)), self._unknown)


class OtherStrand:
    """Turns rows of a tokenizer's ids into their reverse complements. Padding and added tokens stay where they are."""

    def __init__(self, tokenizer: Any) -> None:
        ids, sample = tokenizer.get_vocab(), "AACCGGTTACGTGATC"
        if tokenizer(sample, add_special_tokens=False, verbose=False).input_ids != list(map(ids.get, sample)):
            raise ValueError("--reverse_complement needs a model of DNA, whose tokenizer has a token for each base")
        self._complements = torch.arange(len(tokenizer))
        for base, complement in COMPLEMENTS.items():
            if base in ids and complement in ids:
                self._complements[ids[base]] = ids[complement]
        self._moves = torch.ones(len(tokenizer), dtype=torch.bool)
        self._moves[[token for token in tokenizer.all_special_ids if token != tokenizer.unk_token_id]] = False

    def __call__(self, ids: Tensor, mask: Tensor) -> Tensor:
        """Returns the other strand of each row of `ids`, of shape `(batch, length)`."""
        moves = self._moves.to(ids.device)[ids] & mask.bool()
        return ids.masked_scatter(moves, self._complements.to(ids.device)[ids].flip(1)[moves.flip(1)])
