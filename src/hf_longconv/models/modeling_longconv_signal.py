"""The models that classify signals and sound, or tag each of their samples."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_outputs import SequenceClassifierOutput

from .compat_longconv import init, strict
from .configuration_longconv import LongConvConfig
from .inputs_longconv import on_host, send
from .modeling_longconv import (
    LongConvForSequenceClassification,
    LongConvForTokenClassification,
    LongConvPreTrainedModel,
)

_LEAST_VARIANCE = 1e-5  # of the largest. Whitening must not magnify what is only rounding


@strict
class LongConvSignalConfig(LongConvConfig):
    """The configuration of a classifier or a tagger of raw signals, such as sound or the readings of sensors.

    It has `LongConvConfig`'s fields, and three more. `input_size` is `num_channels` times `frame_size`. The blocks are
    S4-style and bidirectional by default. `kernel_length` counts frames.

    Args:
        num_channels: How many numbers each sample has: 1 for mono sound, or 3 for an accelerometer.
        frame_size: How many neighbouring samples the model reads as one position. Frames do not overlap.
        whitens_frames: Whether a frame's samples are first made uncorrelated, by a matrix that `fit_whitening` sets.
            Neighbouring samples are so alike that their differences would otherwise be learned very slowly.
    """

    model_type = "longconv_signal"
    code_module = "modeling_longconv_signal"
    auto_classes = {
        "AutoConfig": "LongConvSignalConfig",
        "AutoModel": "LongConvForAudioClassification",
        "AutoModelForAudioClassification": "LongConvForAudioClassification",
        "AutoModelForAudioFrameClassification": "LongConvForAudioFrameClassification",
    }
    fixed_fields = {"pair_head": False}

    num_channels: int = 1
    frame_size: int = 1
    whitens_frames: bool = False

    block_type: str = "s4"
    hidden_size: int = 128
    num_hidden_layers: int = 4
    bidirectional: bool = True
    kernels_per_feature: int | None = 1
    tie_word_embeddings: bool = False

    def __post_init__(self, **kwargs: object) -> None:
        if self.input_size is None:  # at least 1, so that an error names the factor that is wrong
            self.input_size = max(self.num_channels * self.frame_size, 1)
        super().__post_init__(**kwargs)

    def validate_signal(self) -> None:
        """Checks the number of channels and the size of a frame."""
        for name in ("num_channels", "frame_size"):
            self.require(name, getattr(self, name) >= 1, "at least 1")
        product = self.num_channels * self.frame_size
        self.require("input_size", self.input_size == product, f"`num_channels` times `frame_size` ({product})")


class ReadsFrames(LongConvPreTrainedModel):
    """A base of the heads for signals, which cuts their samples into frames, and may whiten those."""

    config: LongConvSignalConfig
    main_input_name = "input_values"
    input_modalities = "audio"
    whitening: Tensor

    def __init__(self, config: LongConvSignalConfig) -> None:
        super().__init__(config)
        if config.whitens_frames:
            self.register_buffer("whitening", torch.eye(config.frame_size).repeat(config.num_channels, 1, 1))
            # Only now, because Transformers 4 refuses the name of a buffer while it builds the model.
            self._keep_in_fp32_modules_strict = ["whitening", *(self._keep_in_fp32_modules_strict or ())]

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self and hasattr(self, "whitening"):
            init.copy_(self.whitening, torch.eye(self.config.frame_size).expand_as(self.whitening))

    @torch.no_grad()
    def fit_whitening(self, signals: Iterable[Tensor]) -> None:
        """Sets the matrices that whiten each channel's frames. Call it before training, if `config.whitens_frames`.

        Args:
            signals: Some training signals as the feature extractor scales them, each `(samples, num_channels)` or
                `(samples,)`, with no padding.
        """
        if not self.config.whitens_frames:
            raise ValueError("the config has no `whitens_frames`, so there is nothing to fit")
        size, products = self.config.frame_size, torch.zeros(self.whitening.shape, dtype=torch.float64)
        count = 0
        for signal in signals:
            whole = signal[: len(signal) // size * size].cpu().double()
            frames = whole.reshape(-1, size, self.config.num_channels).permute(2, 0, 1)
            products, count = products + frames.mT @ frames, count + frames.shape[1]
        variances, axes = torch.linalg.eigh(products / max(1, count))
        gains = (variances + _LEAST_VARIANCE * variances[:, -1:]).rsqrt()
        gains /= (gains.square() * variances).mean(1, keepdim=True).sqrt()
        # A channel that is all zeros has nothing to whiten.
        self.whitening.copy_(axes * gains.where(variances[:, -1:] > 0, 1)[:, None] @ axes.mT)

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        return {"input_values": torch.zeros(1, 8 * self.config.frame_size, self.config.num_channels)}

    def frames(self, input_values: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Cuts signals into frames. Returns the body's `input_values`, `(batch, frames, input_size)`, and their mask.

        A row's frames hold only its real samples, wherever its padding is, and zeros fill the last. With whitening,
        the last sample fills it, because a jump to zero would be magnified.
        """
        shape, size, channels = input_values.shape, self.config.frame_size, self.config.num_channels
        values = input_values[..., None] if input_values.ndim == 2 else input_values
        if values.ndim != 3 or values.shape[2] != channels or shape[1] == 0:
            raise ValueError(f"`input_values` must have shape (batch, samples >= 1, {channels}), got {tuple(shape)}")
        if attention_mask is not None and attention_mask.shape != shape[:2]:
            expected, found = tuple(shape[:2]), tuple(attention_mask.shape)
            raise ValueError(f"`attention_mask` must have shape (batch, samples) = {expected}, got {found}")
        if size == 1:
            return values, attention_mask
        count = (shape[1] + size - 1) // size
        if torch.compiler.is_exporting():  # ONNX's exporter cannot work this out
            torch._check(count >= 1)
        real = torch.ones_like(values[..., 0]) if attention_mask is None else attention_mask.to(values.device)
        real = real != 0
        # Each real sample moves to its place in the row without padding. Padding adds zeros to some place.
        places = (real.long().cumsum(1) - 1).clamp(min=0)[..., None].expand_as(values)
        packed = values.new_zeros(shape[0], count * size, channels)
        packed = packed.scatter_add(1, places, values.masked_fill(~real[..., None], 0))
        lengths = (real if attention_mask is None else on_host(attention_mask) != 0).sum(1, keepdim=True)
        mask = send(torch.arange(count, device=lengths.device) * size < lengths, values.device)
        if self.config.whitens_frames:
            last = (real.sum(1, keepdim=True) - 1).clamp(min=0)
            filled = torch.arange(count * size, device=values.device).minimum(last)[..., None].expand_as(packed)
            by_channel = packed.gather(1, filled).reshape(shape[0], count, size, channels).to(self.whitening.dtype)
            with torch.autocast(values.device.type, enabled=False):  # the differences are too fine for half precision
                packed = torch.einsum("bfsc,cst->bftc", by_channel, self.whitening)
        return packed.reshape(shape[0], count, size * channels), None if attention_mask is None else mask


class LongConvForAudioClassification(ReadsFrames, LongConvForSequenceClassification):
    """Gives a raw signal one label, several labels or numbers. It is the sequence classifier, on frames of samples."""

    config: LongConvSignalConfig

    def forward(
        self, input_values: Tensor, attention_mask: Tensor | None = None, labels: Tensor | None = None, **kwargs: Any
    ) -> SequenceClassifierOutput:
        """Returns `logits` of shape `(batch, num_labels)`, and any `loss`.

        Args:
            input_values: `(batch, samples, num_channels)`, or `(batch, samples)` for one channel.
            attention_mask: `(batch, samples)`, 0 for padding, which may be anywhere in a row.
            labels: `(batch,)` indices of classes, or `(batch, num_labels)` for several labels or for regression.
        """
        frames, mask = self.frames(input_values, attention_mask)
        return super().forward(input_values=frames, attention_mask=mask, labels=labels, **kwargs)


class LongConvForAudioFrameClassification(ReadsFrames, LongConvForTokenClassification):
    """Gives each frame of a raw signal a class or numbers. With the default `frame_size`, a frame is one sample."""

    config: LongConvSignalConfig

    def __init__(self, config: LongConvSignalConfig) -> None:
        super().__init__(config)
        self.loss_type = "ForTokenClassification"  # Transformers would look for it in the class's name

    def forward(
        self, input_values: Tensor, attention_mask: Tensor | None = None, labels: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """Returns `logits` of shape `(batch, frames, num_labels)`, any `loss` and, with `use_cache`, a `cache`.

        Args:
            input_values: `(batch, samples, num_channels)`, or `(batch, samples)` for one channel.
            attention_mask: `(batch, cached + new samples)`, 0 for padding.
            labels: One for each frame, as `LongConvForTokenClassification` takes them.
        """
        has_cache, size = kwargs.get("use_cache") or kwargs.get("cache") is not None, self.config.frame_size
        if has_cache and size > 1 and (attention_mask is not None or input_values.shape[1] % size):
            raise ValueError(f"with a `cache`, pass whole frames of {size} samples, and no `attention_mask`")
        frames, mask = self.frames(input_values, None if has_cache else attention_mask)
        mask = attention_mask if has_cache else mask
        return super().forward(input_values=frames, attention_mask=mask, labels=labels, **kwargs)
