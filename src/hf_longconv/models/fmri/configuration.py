"""The configuration of a long-convolution model of fMRI."""

import math

from huggingface_hub.dataclasses import strict

from hf_longconv.models.longconv.configuration import LongConvConfig


@strict
class LongConvFMRIConfig(LongConvConfig):
    """The configuration of a model of fMRI runs.

    It has `LongConvConfig`'s fields, and four more. The defaults are the paper's upstream model.

    Args:
        input_size: The number of brain networks.
        network_names: The networks' names, in the order of the inputs, if the training data named them.
        max_position_embeddings: The most time points in a row.
        interval_resolution: A step in seconds. Sampling intervals that round to one multiple of it share an embedding.
        max_sampling_interval: The longest time between two time points that the model takes, in seconds.
    """

    model_type = "longconv_fmri"
    # Not in a checkpoint's code.
    set_from_data = (*LongConvConfig.set_from_data, "network_names")
    auto_classes = {
        "AutoConfig": "LongConvFMRIConfig",
        "AutoModel": "LongConvFMRIModel",
        "AutoModelForPreTraining": "LongConvFMRIForPreTraining",
        "AutoModelForSequenceClassification": "LongConvFMRIForClassification",
    }
    # Not in a checkpoint's code.
    fixed_fields = {
        "bidirectional": False,
        "butterfly_block_size": None,
        "classifier_bias": True,
        "norm_type": "layer",
        "pair_head": False,
        "pooling": "last",
    }

    network_names: list[str] | None = None
    max_position_embeddings: int = 100
    interval_resolution: float | int = 0.1
    max_sampling_interval: float | int = 10.0

    input_size: int | None = 1024
    num_hidden_layers: int = 4
    pooling: str = "last"
    kernel_length: int = 100
    kernel_dropout: float | int = 0.2
    squash: float | int = 5e-4
    tie_word_embeddings: bool = False

    def __post_init__(self, **kwargs: object) -> None:
        self.attention_layers = self.attention_layers or []
        super().__post_init__(**kwargs)

    def validate_fmri(self) -> None:
        """Checks that the fields of an fMRI model are in range."""
        for name in ("input_size", "max_position_embeddings", "interval_resolution", "max_sampling_interval"):
            self._require(name, 0 < (getattr(self, name) or 0) < math.inf, "finite and above 0")
