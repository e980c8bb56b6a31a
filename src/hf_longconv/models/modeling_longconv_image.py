"""The model that classifies images, by long convolutions over both axes."""

from typing import Any, cast

import torch
from torch import Size, Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import ImageClassifierOutputWithNoAttention
from transformers.utils import can_return_tuple

from .compat_longconv import strict
from .configuration_longconv import LongConvConfig
from .convolution_longconv import LongConv
from .inputs_longconv import WHOLE_ROWS, BatchLayout
from .kernels_longconv import geometric_envelope, local_noise, random_kernel, ssm_kernel
from .layers_longconv import classification_loss
from .modeling_longconv import LongConvModel, LongConvPreTrainedModel
from .precision_longconv import without_autocast


class LongConv2d(LongConv):
    """A long convolution over both axes of an image.

        y[i, j] = sum over dy, dx of K[dy, dx] x[i - dy, j - dx] + skip x[i, j]

    `K[0, 0]` is at the kernel's centre. It runs as one long convolution of the image's rows laid end to end, with
    enough zeros between them that no tap wraps around.
    """

    def forward(self, u: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: None = None) -> Tensor:  # type: ignore[override]
        """Convolves `u`, which is `(batch, pixels, channels)` row by row, or `(batch, height, width, channels)`."""
        if u.ndim == 4:
            image = u
        elif layout.image_width is None or layout.real is not None:
            raise ValueError("a model of images needs `image_width`, and takes no `attention_mask`")
        else:
            image = u.unflatten(1, (-1, layout.image_width))
        _, height, width, _ = image.shape
        down, across = self.config.kernel_height, self.config.kernel_width
        if not torch.jit.is_tracing():  # a trace may meet larger images
            down, across = min(height, down), min(width, across)
        unused = across - self.config.kernel_width, down - self.config.kernel_height  # negative padding crops
        pitch = width + across - 1
        (kernel,) = self.regularized()
        kernel = functional.pad(kernel, (unused[0], unused[0], unused[1], unused[1]))
        taps = functional.pad(kernel, (0, width - across)).flatten(1)
        centre = (down - 1) * pitch + across - 1
        sides = [taps[:, centre:], functional.pad(taps[:, :centre], (1, 0)).flip(1)]  # a side needs at least one tap
        y = self.convolve(sides, functional.pad(image, (0, 0, 0, across - 1)).flatten(1, 2), None, None)
        return y.unflatten(1, (height, pitch))[:, :, :width].flatten(1, 2)

    def extra_repr(self) -> str:
        channels, *taps = self.kernel.shape
        return f"channels={channels}, taps={tuple(taps)}"

    def _kernel_shapes(self, channels: int) -> list[tuple[int, ...]]:
        return [(channels, 2 * self.config.kernel_height - 1, 2 * self.config.kernel_width - 1)]

    def _fresh_kernel(self, shape: Size) -> Tensor:
        config = self.config
        return two_dimensional_kernel(config.kernel_init, shape[0], config.kernel_height, config.kernel_width)


def two_dimensional_kernel(name: str, channels: int, height: int, width: int) -> Tensor:
    """Returns a `(channels, 2 height - 1, 2 width - 1)` filter that decays on both axes as the kernel `name` does."""
    shape = channels, 2 * height - 1, 2 * width - 1
    if name == "random":
        return random_kernel(channels, shape[1] * shape[2]).view(shape)
    if name == "local":
        distances = torch.arange(1 - height, height).abs()[:, None] + torch.arange(1 - width, width).abs()
        return local_noise(distances.expand(shape))
    side = geometric_envelope if name == "geometric" else ssm_kernel
    down, across = (torch.cat([side(channels, n)[:, 1:].flip(1), side(channels, n)], 1) for n in (height, width))
    product = down[:, :, None] * across[:, None, :]
    return 0.02 * torch.randn(shape, dtype=torch.float32) * product if name == "geometric" else product


@strict
class LongConvImageConfig(LongConvConfig):
    """The configuration of a classifier of images, with two-dimensional convolutions.

    It has `LongConvConfig`'s fields for S4-style blocks, and three more. The defaults are the paper's CIFAR-10 model.

    Args:
        num_channels: 3 for colour, or 1 for grey.
        kernel_height: How many rows a filter reaches up and down, its own row included.
        kernel_width: How many columns a filter reaches left and right, its own column included.
    """

    model_type = "longconv_image"
    conv_class = LongConv2d
    code_module = "modeling_longconv_image"
    auto_classes = {
        "AutoConfig": "LongConvImageConfig",
        "AutoModel": "LongConvForImageClassification",
        "AutoModelForImageClassification": "LongConvForImageClassification",
    }
    fixed_fields = {
        "block_type": "s4",
        "classifier_bias": True,
        "bidirectional": True,
        "butterfly_block_size": None,
        "kernel_form": "direct",
        "pair_head": False,
        "pooling": "mean",
        "kernel_length": 1,
    }

    num_channels: int = 3
    kernel_height: int = 32
    kernel_width: int = 32

    block_type: str = "s4"
    hidden_size: int = 128
    num_hidden_layers: int = 4
    prenorm: bool = False
    bidirectional: bool = True
    kernel_length: int = 1
    tie_word_embeddings: bool = False

    def __post_init__(self, **kwargs: object) -> None:
        self.input_size = self.input_size or self.num_channels
        super().__post_init__(**kwargs)

    def validate_image(self) -> None:
        """Checks the number of channels and the size of the filters."""
        for name in ("num_channels", "kernel_height", "kernel_width"):
            self.require(name, getattr(self, name) >= 1, "at least 1")
        self.require("input_size", self.input_size == self.num_channels, "`num_channels`")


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
