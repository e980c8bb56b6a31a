"""The configuration of a long-convolution model of signals."""

from huggingface_hub.dataclasses import strict

from hf_longconv.models.longconv.configuration import LongConvConfig


@strict
class LongConvSignalConfig(LongConvConfig):
    """The configuration of a classifier of raw signals, such as sound or the readings of sensors.

    It has `LongConvConfig`'s fields, and three more. `input_size` is `num_channels` times `frame_size`. The blocks are
    S4-style and bidirectional by default. `kernel_length` counts frames.

    Args:
        num_channels: How many numbers each sample has: 1 for mono sound, or 3 for an accelerometer.
        frame_size: How many neighbouring samples the model reads as one position. Frames do not overlap.
        whitens_frames: Whether a frame's samples are first made uncorrelated, by a matrix that `fit_whitening` sets.
            Neighbouring samples are so alike that their differences would otherwise be learned very slowly.
    """

    model_type = "longconv_signal"
    # Not in a checkpoint's code.
    set_from_data = (*LongConvConfig.set_from_data, "num_channels")
    auto_classes = {
        "AutoConfig": "LongConvSignalConfig",
        "AutoModel": "LongConvForAudioClassification",
        "AutoModelForAudioClassification": "LongConvForAudioClassification",
    }
    # Not in a checkpoint's code.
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

    def unused_fields(self) -> set[str]:
        return super().unused_fields() - {"target_mean", "target_scale"}

    def validate_signal(self) -> None:
        """Checks the number of channels and the size of a frame."""
        for name in ("num_channels", "frame_size"):
            self._require(name, getattr(self, name) >= 1, "at least 1")
        product = self.num_channels * self.frame_size
        self._require("input_size", self.input_size == product, f"`num_channels` times `frame_size` ({product})")
