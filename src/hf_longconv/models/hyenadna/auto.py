"""Makes the Auto classes read HyenaDNA's folders, unless the user asks for the folder's own code.

Transformers uses a class that a package has registered even with `trust_remote_code=True`, unless the class is one of
Transformers' own. So the two classes here set `__module__` as if they were. They only hand over to the real classes.
"""

import functools
from typing import Any

from tokenizers import Tokenizer, decoders, models, processors
from transformers import AutoConfig, AutoTokenizer, PreTrainedConfig

from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast
from hf_longconv.models.hyenadna.checkpoint import MODEL_TYPE, VOCABULARY, translate_config
from hf_longconv.models.longconv.configuration import LongConvConfig

_AS_IF_BUILT_IN = f"transformers.models.{MODEL_TYPE}"
_SPECIAL_TOKENS = {"bos": "[BOS]", "eos": "[SEP]", "sep": "[SEP]", "cls": "[CLS]", "pad": "[PAD]", "mask": "[MASK]"}


class HyenaDNAConfig(PreTrainedConfig):
    """The class that `AutoConfig` finds for HyenaDNA's `model_type`. Loading it gives a `LongConvConfig`."""

    __module__ = _AS_IF_BUILT_IN
    model_type = MODEL_TYPE

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **overrides: Any) -> Any:
        return LongConvConfig.from_dict(translate_config(config_dict, overrides), **overrides)


class HyenaDNATokenizer:
    """The class that HyenaDNA's `tokenizer_config.json` names. Loading it gives a plain fast tokenizer."""

    __module__ = _AS_IF_BUILT_IN

    @classmethod
    def from_pretrained(cls, source: Any, *inputs: Any, **options: Any) -> PreTrainedTokenizerFast:
        """Builds a tokenizer with a token for each character, and `[SEP]` after a text.

        The vocabulary is written in this package, as HyenaDNA's folders have no file of it.
        """
        ids = {token: index for index, token in enumerate(VOCABULARY)}
        backend = Tokenizer(models.BPE(ids, merges=[], unk_token="[UNK]"))
        separator = "[SEP]", ids["[SEP]"]
        backend.post_processor = processors.TemplateProcessing("$A [SEP]", "$A [SEP] $B:1 [SEP]:1", [separator])
        backend.decoder = decoders.Fuse()
        defaults: dict[str, Any] = {f"{name}_token": token for name, token in _SPECIAL_TOKENS.items()}
        defaults |= {"unk_token": "[UNK]", "model_input_names": ["input_ids", "attention_mask"]}
        options = defaults | {"clean_up_tokenization_spaces": False} | options
        tokenizer = PreTrainedTokenizerFast.from_pretrained(source, *inputs, tokenizer_object=backend, **options)
        tokenizer.init_kwargs.pop("auto_map", None)  # saved again, it is a plain tokenizer that needs no code
        return tokenizer


def _explaining_lightning_releases(load: Any) -> Any:
    """Wraps `AutoConfig.from_pretrained`, so that its error explains a HyenaDNA folder in the training format.

    That format has no `model_type`, so `AutoConfig` would fail without asking any registered class.
    """

    @functools.wraps(load.__func__)
    def from_pretrained(cls: type, pretrained_model_name_or_path: Any, **options: Any) -> Any:
        try:
            return load.__func__(cls, pretrained_model_name_or_path, **options)
        except ValueError as error:
            if "`model_type` key" in str(error):
                LongConvConfig.get_config_dict(pretrained_model_name_or_path, **options)
            raise

    return classmethod(from_pretrained)


def register_hyenadna() -> None:
    """Registers HyenaDNA's config and tokenizer with the Auto classes."""
    AutoConfig.register(MODEL_TYPE, HyenaDNAConfig, exist_ok=True)
    AutoTokenizer.register(HyenaDNAConfig, HyenaDNATokenizer)
    AutoConfig.from_pretrained = _explaining_lightning_releases(AutoConfig.from_pretrained)  # type: ignore[method-assign]
