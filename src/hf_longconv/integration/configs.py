"""Warns of fields in a config that are misspelt or harmful, and leaves unused ones out of what it saves."""

import dataclasses
import difflib
import warnings
from typing import Any

from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.convolution_longconv import LongConv, regularize
from hf_longconv.models.mixers_longconv import MIXERS
from hf_longconv.models.modeling_longconv_signal import LongConvSignalConfig

_DECIDING_FIELDS = ("block_type", "hidden_size", "num_hidden_layers")  # the other defaults follow from these
_FEWEST_ALIVE = 0.01  # of a fresh kernel's taps. The paper's sparsest recipe starts with 4.6%


def warn_of_dead_taps(fresh: LongConv) -> None:
    """Warns if Squash leaves next to none of a fresh convolution's taps."""
    config, taps = fresh.config, fresh.kernels()[0].detach()
    if not taps.is_meta and regularize(taps, config).count_nonzero() < _FEWEST_ALIVE * taps.numel():
        warnings.warn(
            f"`squash`={config.squash} leaves under {_FEWEST_ALIVE:.0%} of the taps of a {config.kernel_init!r} kernel "
            "alive. A dead tap gets no gradient, so the convolutions will hardly learn. Lower `squash` or "
            "`smooth_width`, or choose another `kernel_init`.",
            stacklevel=1,
        )


def unused_fields(config: Any) -> set[str]:
    """Returns the fields that no model of this config reads. They are accepted, but neither saved nor shown."""
    if not isinstance(config, LongConvConfig):
        return set()
    unused = {*config.fixed_fields, *MIXERS[config.block_type].fixed_fields} - {"block_type"}
    if config.block_type == "s4":
        unused |= {"intermediate_size", "num_attention_heads", "attention_dropout"}
    if type(config).model_type != LongConvConfig.model_type:  # the others read no tokens, and keep no cache
        unused |= {"vocab_size", "tie_word_embeddings", "pad_token_id", "bos_token_id", "eos_token_id", "use_cache"}
        unused |= {"bigram_buckets"}
        unused |= set() if isinstance(config, LongConvSignalConfig) else {"target_mean", "target_scale"}
    # A value that the user has chosen is kept, as it may matter to a model of their own on this config.
    usual = type(config)(**{name: getattr(config, name) for name in _DECIDING_FIELDS}) if unused else config
    return {name for name in unused if getattr(config, name) == getattr(usual, name)}


class TidyConfig:
    """A base of every config."""

    attribute_map: dict[str, str]

    def __post_init__(self, **kwargs: Any) -> None:
        # Other libraries keep fields of their own in a config, so an unknown name cannot be an error.
        fields = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in kwargs.keys() - self.attribute_map.keys():
            close = difflib.get_close_matches(name, fields, n=1, cutoff=0.8)
            if close and not name.endswith("_token_id"):
                warnings.warn(f"{type(self).__name__} has no field `{name}`. Did you mean `{close[0]}`?", stacklevel=5)
        super().__post_init__(**kwargs)  # type: ignore[misc]

    def _remove_keys_not_serialized(self, d: dict[str, Any]) -> None:
        for name in ("conv_backend", "butterfly_backend", *unused_fields(self)):  # backends vary by machine
            d.pop(name, None)
        super()._remove_keys_not_serialized(d)  # type: ignore[misc]
