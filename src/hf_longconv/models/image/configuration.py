"""The configuration of a long-convolution model of images."""

from huggingface_hub.dataclasses import strict

from hf_longconv.layers.long_conv_2d import LongConv2d
from hf_longconv.models.longconv.configuration import LongConvConfig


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
    # Not in a checkpoint's code.
    set_from_data = (*LongConvConfig.set_from_data, "num_channels")
    auto_classes = {
        "AutoConfig": "LongConvImageConfig",
        "AutoModel": "LongConvForImageClassification",
        "AutoModelForImageClassification": "LongConvForImageClassification",
    }
    # Not in a checkpoint's code.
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
            self._require(name, getattr(self, name) >= 1, "at least 1")
        self._require("input_size", self.input_size == self.num_channels, "`num_channels`")
