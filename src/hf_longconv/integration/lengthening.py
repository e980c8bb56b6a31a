"""Gives a trained model longer kernels, and keeps its taps."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from hf_longconv.models.convolution_longconv import LongConv
from hf_longconv.models.kernels_longconv import Decay, Wavelet, channel_spans

_JUST_ABOVE = 1 + 1e-5


def load_at_any_length(load: Callable[[dict[str, Any]], Any], saved: dict[str, Any], options: dict[str, Any]) -> Any:
    """Calls `load(options)`, which may ask for a longer `kernel_length` than the `saved` config has.

    The model is then loaded at its own length, and lengthened. Shorter kernels are left to Transformers, which reports
    that they do not fit; but not recursive ones, whose parameters have the same shape at every length.
    """
    config, old = options.get("config"), saved.get("kernel_length", saved.get("max_seq_len"))
    new = options.get("kernel_length", getattr(config, "kernel_length", old))
    if old is None or new is None or new == old or (new < old and saved.get("kernel_form") != "recursive"):
        return load(options)
    is_hyena = saved.get("block_type") == "hyena" or "max_seq_len" in saved
    smooths_spectrum = saved.get("smooth_width") and saved.get("smooth_domain") == "frequency"
    if is_hyena or smooths_spectrum or saved.get("butterfly_block_size"):
        raise ValueError(
            f"this model needs its own `kernel_length`, {old}, and not {new}: Hyena's filters, a learned Butterfly and "
            "smoothing in frequency would all change with it. The model reads longer inputs as it is"
        )
    if hasattr(config, "kernel_length"):
        options = {name: value for name, value in options.items() if name != "kernel_length"}
        options["config"] = copy.deepcopy(config)
        options["config"].kernel_length = old
    else:
        options = options | {"kernel_length": old}
    loaded = load(options)
    _set_length(loaded[0] if isinstance(loaded, tuple) else loaded, new)
    return loaded


@torch.no_grad()
def _set_length(model: Any, length: int) -> None:
    old, model.config.kernel_length = model.config.kernel_length, length
    model.config.validate()
    for conv in (module for module in model.modules() if isinstance(module, LongConv)):
        for stored in conv.stored():
            stored.data = _at_length(conv, stored.double(), length).to(stored.dtype)
        conv.taps = length
    if (path := getattr(model, "linear_path", None)) is not None:  # a forecaster's, whose weights count its taps
        path.weight.data, path.in_features = functional.pad(path.weight, (length - old, 0)) * (length / old), length


def _at_length(conv: LongConv, stored: Tensor, length: int) -> Tensor:
    """Returns the parameters of a kernel of `length` taps that starts as the `stored` one does."""
    config = conv.config
    if config.kernel_form == "recursive":
        ratio = (channel_spans(len(stored), length) / channel_spans(len(stored), conv.taps)).to(stored)
        log_rates, frequencies, *readouts = stored.unbind(1)  # the same modes, in units of the new spans
        return torch.stack([log_rates + ratio.log(), frequencies * ratio, *(x * ratio.sqrt() for x in readouts)], 1)
    # A tap that Squash sets to zero gets no gradient. So new taps lie just above it, with either sign, and in runs
    # that survive Smooth. Those that Smooth mixes into trained taps stay zero.
    lags, channels = (torch.arange(count, device=stored.device) for count in (length - conv.taps, len(stored)))
    signs = 1 - 2 * ((channels[:, None] + lags // (4 * config.smooth_width + 1)) % 2)
    added = (signs * (lags >= config.smooth_width)).to(stored) * config.squash * _JUST_ABOVE
    taps = torch.cat([conv.taps_of(stored), added], 1)
    if config.kernel_form == "decay":  # far out the envelope is tiny, so the new weights are capped
        weights = taps / Decay.taps(torch.ones_like(taps), length)
        return torch.cat([weights[:, : conv.taps], weights[:, conv.taps :].clamp(-1, 1)], 1)
    return _as_wavelet(taps) if config.kernel_form == "wavelet" else taps


def _as_wavelet(kernel: Tensor) -> Tensor:
    """Returns the wavelet form's parameters that give `kernel`, with a fresh one's gains."""
    size = 2 ** (kernel.shape[1] - 1).bit_length()
    coarse, levels = functional.pad(kernel, (0, size - kernel.shape[1])), list[Tensor]()
    while coarse.shape[1] > 1:
        even, odd = coarse[:, ::2] * 0.5**0.5, coarse[:, 1::2] * 0.5**0.5
        coarse, levels = even + odd, [even - odd, *levels]
    gains = Wavelet.fresh(*kernel.shape)[:, size:].to(kernel)
    return torch.cat([*(x / gains[:, n, None].exp() for n, x in enumerate([coarse, *levels])), gains], 1)
