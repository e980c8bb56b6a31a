"""Reads the HyenaDNA checkpoints (Nguyen et al. 2023) as our own models, with none of their code."""

import copy
import functools
import re
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

from tokenizers import Tokenizer, decoders, models, processors
from transformers import AutoConfig, AutoTokenizer, PreTrainedConfig
from transformers.utils import logging

from hf_longconv.hub.saved_config import config_beside_weights
from hf_longconv.hub.tokenizers import PreTrainedTokenizerFast
from hf_longconv.integration.vocabulary import suppress_padding_rows
from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.convolution_longconv import (
    FILTER_LAYERS,
    FILTER_TABLES,
    POSITION_FEATURES,
    SHORT_TAPS,
    ImplicitConv,
)
from hf_longconv.models.inputs_longconv import is_recorded, on_host
from hf_longconv.models.modeling_longconv import LongConvForSequenceClassification, LongConvModel

MODEL_TYPE = "hyenadna"
VOCABULARY = ["[CLS]", "[SEP]", "[BOS]", "[MASK]", "[PAD]", "[RESERVED]", "[UNK]", *"ACGTN"]
TOKEN_COUNT = "unpadded_vocab_size"  # a translated config has this attribute until its weights are loaded

_FIELDS = {  # for each of HyenaDNA's fields: its name in `LongConvConfig`, and HyenaDNA's default
    "d_model": ("hidden_size", 256),
    "d_inner": ("intermediate_size", None),
    "n_layer": ("num_hidden_layers", 8),
    "max_seq_len": ("kernel_length", 1024),
    "filter_order": ("filter_size", 64),
    "activation_freq": ("filter_frequency", 1),
    "embed_dropout": ("embedding_dropout", 0.1),
    "layer_norm_epsilon": ("layer_norm_eps", 1e-5),
}
_IMPLEMENTED = {
    "hyena_order": 2,
    "short_filter_order": SHORT_TAPS,
    "emb_dim": POSITION_FEATURES,
    "num_inner_mlps": FILTER_LAYERS - 1,
    "train_freq": True,
    "hyena_dropout": 0,
    "hyena_filter_dropout": 0,
}
_CLASSES = {
    "HyenaDNAModel": "LongConvModel",
    "HyenaDNAForCausalLM": "LongConvForCausalLM",
    "HyenaDNAForSequenceClassification": "LongConvForSequenceClassification",
}
_UNUSED = ("auto_map", "use_bias")  # HyenaDNA's own code ignores `use_bias`

_FILTER = r"\.filter_fn\.implicit_filter\."
WEIGHT_NAMES = {
    r"^hyena\.backbone\.": "model.",
    r"^backbone\.": "model.",
    r"embeddings\.word_embeddings\.": "embed_tokens.",
    r"ln_f\.": "norm.",
    r"\.norm1\.": ".mixer_norm.",
    r"\.norm2\.": ".mlp_norm.",
    r"\.fc1\.": ".up_proj.",
    r"\.fc2\.": ".down_proj.",
    r"\.short_filter\.": ".short_conv.",
    r"\.filter_fn\.bias$": ".long_conv.skip",
    r"\.filter_fn\.pos_emb\.z$": ".long_conv.features",
    r"\.filter_fn\.pos_emb\.t$": ".long_conv.times",
    r"\.filter_fn\.modulation\.deltas$": ".long_conv.rates",
    rf"{_FILTER}1\.freq$": ".long_conv.frequency",
    rf"{_FILTER}{2 * FILTER_LAYERS}\.weight$": ".long_conv.past_weight",
    **{
        rf"{_FILTER}{2 * layer}\.{name}$": f".long_conv.{name}_{layer}"
        for layer in range(FILTER_LAYERS)
        for name in ("weight", "bias")
    },
}
HEAD_NAMES = {r"^score\.": "classifier."}
REPEATED_WEIGHTS = rf"{_FILTER}[35]\.freq$"  # a pickle repeats the tensor `1.freq` under these names
_HYENADNA_WEIGHT = re.compile(r"(hyena\.)?backbone\.")
# Transformers uses a class that a package has registered even with `trust_remote_code=True`, unless the class is one of
# its own. So ours pose as such, and a user who asks for the folder's own code gets it.
_AS_IF_BUILT_IN = f"transformers.models.{MODEL_TYPE}"
_SPECIAL_TOKENS = {"bos": "[BOS]", "eos": "[SEP]", "sep": "[SEP]", "cls": "[CLS]", "pad": "[PAD]", "mask": "[MASK]"}


def refuse_lightning_release(source: object, saved: dict[str, Any]) -> None:
    """Raises if `saved` is the config of HyenaDNA in its authors' training format, and names the model to use.

    The authors publish each model twice. This form has no `model_type`, and no weights that Transformers can read.
    """
    looks_like_hyenadna = {"d_model", "layer"} <= saved.keys() or (saved and MODEL_TYPE in str(source).lower())
    if looks_like_hyenadna and "model_type" not in saved:
        raise ValueError(
            f"{source} is HyenaDNA in its authors' training format, which Transformers cannot read. "
            f"Add `-hf` to its id: LongSafari/{PurePath(str(source)).name}-hf"
        )


def translate_config(saved: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Turns HyenaDNA's config into a `LongConvConfig`'s fields, and returns any other config as it is.

    Entries of `overrides` that have HyenaDNA's names are applied, and removed from it.
    """
    if saved.get("model_type") != MODEL_TYPE:
        return saved
    hyenadna_fields = {*_FIELDS, *_IMPLEMENTED, "pad_vocab_size_multiple"}
    fields = saved | {name: overrides.pop(name) for name in hyenadna_fields.intersection(overrides)}
    for name, implemented in _IMPLEMENTED.items():
        if (value := fields.pop(name, implemented)) != implemented:
            raise ValueError(f"HyenaDNA's `{name}` is {value!r}, and hf-longconv implements only {implemented!r}")
    tokens = fields.get("vocab_size", len(VOCABULARY))
    rows = tokens + -tokens % fields.pop("pad_vocab_size_multiple", 8)
    translated = {name: fields.pop(old_name, default) for old_name, (name, default) in _FIELDS.items()}
    translated |= {"model_type": "longconv", "block_type": "hyena", "squash": 0, "stored_filter_tables": True}
    translated |= {"pooling": "last", "classifier_bias": False, "vocab_size": rows, TOKEN_COUNT: tokens}
    translated["architectures"] = [_CLASSES.get(name, name) for name in fields.get("architectures") or ()]
    if tokens == len(VOCABULARY):
        translated["unk_token_id"] = VOCABULARY.index("[UNK]")
        for name, token in (("pad_token_id", "[PAD]"), ("eos_token_id", "[SEP]")):
            translated[name] = VOCABULARY.index(token) if fields.get(name) is None else fields[name]
    return {name: value for name, value in fields.items() if name not in _UNUSED} | translated


class ReadsHyenaDNAConfig:
    """A base of `LongConvConfig`, which translates HyenaDNA's config as it is read."""

    @classmethod
    def get_config_dict(cls, pretrained_model_name_or_path: Any, **kwargs: Any) -> tuple[Any, Any]:
        saved, overrides = super().get_config_dict(pretrained_model_name_or_path, **kwargs)  # type: ignore[misc]
        refuse_lightning_release(pretrained_model_name_or_path, saved)
        return translate_config(saved, overrides), overrides


def load_any(load: Callable[..., Any], saved: dict[str, Any], model_class: type, options: dict[str, Any]) -> Any:
    """Calls `load(**options)`. If the `saved` config is HyenaDNA's, the weights are renamed for `model_class`."""
    config = options.get("config")
    if not saved and isinstance(config, str | Path):
        saved = config_beside_weights(config, options)
    has_hyenadna_config = saved.get("model_type") == MODEL_TYPE
    is_hyenadna = has_hyenadna_config or any(map(_HYENADNA_WEIGHT.match, options.get("state_dict") or ()))
    # Weights with no config beside them may be of either kind, and renaming does not change this package's names.
    may_be_hyenadna = not saved and getattr(config, "block_type", None) == "hyena"
    if not (is_hyenadna or may_be_hyenadna or hasattr(config, TOKEN_COUNT)):
        return load(**options)
    if isinstance(config, str | Path):
        options["stored_filter_tables"] = True  # it may be the config of a model that has dropped its tables
    elif config is not None:
        options["config"] = config = copy.deepcopy(config)
        config.stored_filter_tables = True
    renames = WEIGHT_NAMES | (HEAD_NAMES if issubclass(model_class, LongConvForSequenceClassification) else {})
    loaded = load(**options | {"key_mapping": (options.get("key_mapping") or {}) | renames})
    tokens = saved.get("vocab_size") if has_hyenadna_config else None
    _finish_conversion(loaded[0] if isinstance(loaded, tuple) else loaded, tokens)
    return loaded


def _finish_conversion(model: Any, saved_tokens: int | None) -> None:
    """Turns a model just loaded from HyenaDNA's weights into an ordinary one, which saves under the new names."""
    config, model._weight_conversions = model.config, []
    convs = [module for module in model.modules() if isinstance(module, ImplicitConv)]
    if config.stored_filter_tables and all(_has_usual_tables(conv) for conv in convs):
        config.stored_filter_tables = False
        for conv in convs:
            for name in FILTER_TABLES:
                setattr(conv, name, None)
    tokens = vars(config).pop(TOKEN_COUNT, saved_tokens)
    if model.can_generate():
        model.generation_config.eos_token_id = model.generation_config.eos_token_id or config.eos_token_id
        if tokens:
            suppress_padding_rows(model, tokens)
    elif model is model.base_model:  # it is for embeddings, and a cache would keep every layer's input
        config.use_cache = False


def _has_usual_tables(conv: ImplicitConv) -> bool:
    """Returns whether the stored tables equal those that follow from the sizes, to float32's rounding."""
    features, times, rates = conv.buffers()
    pairs = zip((features, times, rates.abs()), conv.usual_tables(0, conv.taps), strict=True)
    return all(not saved.is_meta and saved.to(usual).allclose(usual, 2e-7, 1e-6) for saved, usual in pairs)


def warn_of_unknown_bases(body: Any, args: Any, kwargs: dict[str, Any]) -> None:
    """A hook of a Hyena model's body, which warns once. HyenaDNA's tokenizer turns lower case into `[UNK]` silently."""
    unknown, ids = getattr(body.config, "unk_token_id", None), args[0] if args else kwargs.get("input_ids")
    if unknown is None or ids is None or is_recorded() or hasattr(body, "_has_warned"):
        return
    if (on_host(ids) == unknown).any():
        body._has_warned = True
        logging.get_logger("transformers.hf_longconv").warning(
            "The input holds unknown tokens. HyenaDNA's tokenizer knows only A, C, G, T and N, in capitals: "
            "call `.upper()` on soft-masked, lower-case sequences, and write U as T and other codes as N."
        )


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

    That format has no `model_type`, so `AutoConfig` would fail without asking any registered class. There is
    no other way to reach that error, and nothing else changes.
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
    LongConvModel._keys_to_ignore_on_load_unexpected.append(REPEATED_WEIGHTS)
    AutoTokenizer.register(HyenaDNAConfig, HyenaDNATokenizer)
    AutoConfig.from_pretrained = _explaining_lightning_releases(AutoConfig.from_pretrained)  # type: ignore[method-assign]
