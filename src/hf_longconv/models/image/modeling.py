"""The head that labels an image."""

from typing import Any, cast

from torch import Tensor, nn
from transformers.modeling_outputs import ImageClassifierOutputWithNoAttention

from hf_longconv.layers.precision import without_autocast
from hf_longconv.models.image.configuration import LongConvImageConfig
from hf_longconv.models.longconv.classification import classification_loss
from hf_longconv.models.longconv.modeling import LongConvModel, LongConvPreTrainedModel
from hf_longconv.transformers_internals import can_return_tuple


class LongConvForImageClassification(LongConvPreTrainedModel):
    """Classifies an image. Every block sees it at full size, and the head reads the mean over its pixels."""

    config: LongConvImageConfig
    main_input_name = "pixel_values"
    input_modalities = "image"
    accepts_loss_kwargs = False  # the loss is a mean over rows, which `Trainer` must divide when it accumulates

    def __init__(self, config: LongConvImageConfig) -> None:
        super().__init__(config)
        self.model = LongConvModel(config)
        self.classifier = nn.Linear(config.hidden_size, cast(int, config.num_labels))
        self.post_init()

    @property
    def dummy_inputs(self) -> dict[str, Tensor]:
        return {"pixel_values": self.classifier.weight.new_zeros(1, self.config.num_channels, 8, 8)}

    @can_return_tuple
    def forward(
        self, pixel_values: Tensor, labels: Tensor | None = None, **kwargs: Any
    ) -> ImageClassifierOutputWithNoAttention:
        """Returns `logits` of shape `(batch, num_labels)`, and any `loss`.

        Args:
            pixel_values: `(batch, num_channels, height, width)`, of any height and width.
            labels: `(batch,)` indices of classes, or `(batch, num_labels)` for several labels or for regression.
        """
        shape, channels = pixel_values.shape, self.config.num_channels
        if len(shape) != 4 or shape[1] != channels:
            raise ValueError(f"`pixel_values` must have shape (batch, {channels}, height, width), got {tuple(shape)}")
        pixels, mask = pixel_values.flatten(2).mT, kwargs.pop("attention_mask", None)
        body = self.model.encode(None, mask, None, input_values=pixels, image_width=shape[3], **kwargs)
        logits = without_autocast(self.classifier, body.last_hidden_state.mean(1), self.dtype)
        loss = None if labels is None else classification_loss(self.config, logits, labels)
        return ImageClassifierOutputWithNoAttention(loss, logits, body.hidden_states)
