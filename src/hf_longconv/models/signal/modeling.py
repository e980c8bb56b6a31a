"""The head that labels a signal."""

from typing import Any

import torch
from torch import Tensor
from transformers.modeling_outputs import SequenceClassifierOutput

from hf_longconv.models.longconv.classification import LongConvForSequenceClassification
from hf_longconv.models.signal.configuration import LongConvSignalConfig


class LongConvForAudioClassification(LongConvForSequenceClassification):
    """Gives a raw signal one label, several labels or numbers. It is the sequence classifier, on frames of samples."""

    config: LongConvSignalConfig
    main_input_name = "input_values"
    input_modalities = "audio"

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        return {"input_values": torch.zeros(1, 8 * self.config.frame_size, self.config.num_channels)}

    def frames(self, input_values: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Cuts signals into frames. Returns the body's `input_values`, `(batch, frames, input_size)`, and their mask.

        A row's frames hold only its real samples, wherever its padding is, and zeros fill the last.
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
        # Not in a checkpoint's code.
        if torch.compiler.is_exporting():  # ONNX's exporter cannot work this out
            torch._check(count >= 1)
        real = torch.ones_like(values[..., 0]) if attention_mask is None else attention_mask.to(values.device)
        real = real != 0
        # Each real sample moves to its place in the row without padding. Padding adds zeros to some place.
        places = (real.long().cumsum(1) - 1).clamp(min=0)[..., None].expand_as(values)
        packed = values.new_zeros(shape[0], count * size, channels)
        packed = packed.scatter_add(1, places, values.masked_fill(~real[..., None], 0))
        mask = torch.arange(count, device=values.device) * size < real.sum(1, keepdim=True)
        return packed.reshape(shape[0], count, size * channels), None if attention_mask is None else mask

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
