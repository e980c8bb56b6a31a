"""Translates HyenaDNA's config, and the names of its weights, into this package's."""

from pathlib import PurePath
from typing import Any

from hf_longconv.layers.hyena import SHORT_TAPS
from hf_longconv.layers.implicit_conv import FILTER_LAYERS, POSITION_FEATURES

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
