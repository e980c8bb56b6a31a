"""The configuration of a long-convolution model."""

import math
from typing import Any, ClassVar

import numpy

from .compat_longconv import PreTrainedConfig, strict
from .convolution_longconv import LongConv
from .kernels_longconv import KERNEL_FORMS, KERNEL_INITS
from .mixers_longconv import MIXERS
from .operators_longconv import BACKENDS, MAX_LENGTH
from .saving_longconv import FORMAT_VERSION, CheckedConfig


@strict
class LongConvConfig(CheckedConfig, PreTrainedConfig):
    """The configuration of a long-convolution model of sequences.

    The defaults are the paper's best OpenWebText model. A config that only shrinks the sizes is valid.

    Size fields:
        hidden_size: Width of the model.
        num_hidden_layers: Blocks in the stack.
        intermediate_size: Width of the MLPs. By default four times `hidden_size`, or 8/3 of it with SwiGLU.

    Input fields:
        vocab_size: Rows of the table of embeddings.
        input_size: Real numbers at each position, for a model that reads `input_values` in place of tokens.
        bigram_buckets: Rows of a hashed table of pairs of neighbouring tokens. A pair's row is added to the embedding
            of its second token. It needs `bidirectional`, and no `pair_head` or packed documents.
        pad_token_id: The token that pads a batch. Set it, like the next two, from your tokenizer.
        bos_token_id: The token that starts a text.
        eos_token_id: The token, or tokens, that end a text.

    Block fields:
        block_type: The mixer. With `"h3"`, `"hyena"` or `"gated"`, a block has that mixer and an MLP, each behind a
            norm. `"s4"` gives the S4-style block, which has no MLP.
        bidirectional: Whether tokens see later ones too.
        kernels_per_feature: Convolutions side by side in an S4-style block. By default 2 there, and 1 elsewhere.
        mlp_type: `"gelu"`, or `"swiglu"`, which has a third matrix for a gate.
        norm_type: `"layer"`, `"rms"` or, for S4-style blocks, `"batch"`.
        prenorm: Whether the norm comes before the mixer or, for S4-style blocks, after the residual sum.
        final_norm: Whether a stack with `prenorm` ends in a norm. Without it, some tokens can outweigh others, and
            S4-style blocks start as the identity.
        layer_norm_eps: What a norm adds to the variance.
        attention_layers: Indices of the layers that have attention in place of a convolution. By default, with H3,
            those of 1 and 8 that exist.
        num_attention_heads: Heads of each attention layer. By default the most that leave each at least 64 features.
        initializer_range: The deviation of fresh embeddings, and of H3's linear layers. By default 0.02, or 1 for the
            embeddings of S4-style blocks if no head is tied to them.

    Kernel fields:
        kernel_length: Taps of each kernel. Inputs may be longer: a convolution then sees a sliding window.
        kernel_form: How the taps are made. `"direct"` stores each. `"decay"` puts free weights under a fixed decay.
            `"wavelet"` stores coefficients of a Haar basis. `"recursive"` sums damped complex modes, as S4D does.
        kernel_init: How `"direct"` taps start: `"geometric"`, `"random"`, `"local"` (strong near taps, which suit
            text) or `"ssm"` (a diagonal state-space model, written out).
        squash: Squash moves each tap this far towards zero (the paper's λ). A smaller tap gets no gradient.
        smooth_width: Smooth averages each tap with this many neighbours on either side. 0 turns it off.
        smooth_domain: `"time"`, or `"frequency"` to average the kernel's spectrum.
        butterfly_block_size: The size of the transform's blocks, if they are to be learned. None is the fixed FFT.
        state_size: The numbers that a channel remembers, if its kernel is a recurrence. `convert` sets it.

    Hyena filter fields:
        filter_size: Width of the network that computes a Hyena kernel from the position.
        filter_frequency: The frequency at which that network's sines start.
        stored_filter_tables: Whether that network's tables of positions and decay are saved. Loading sets it for a
            checkpoint whose tables are not the usual ones.

    Dropout fields:
        hidden_dropout: Dropout on each residual branch, and inside the S4-style mixer.
        kernel_dropout: Dropout on the taps.
        embedding_dropout: Dropout on the embeddings. By default `hidden_dropout`, or none with S4-style blocks.
        attention_dropout: Dropout on the attention weights.
        tie_dropout: Whether `hidden_dropout` drops a feature along the whole sequence.

    Head fields:
        pooling: What the sequence classifier reads: the `"mean"` of the real tokens, their `"max"`, both side by side
            (`"mean_max"`), the `"last"`, or a `"sublinear"` sum, in which a token's repeats and a text's length count
            by their square roots.
        pair_head: Whether the sequence classifier encodes two texts apart, and compares them.
        classifier_bias: Whether the sequence classifier has a bias.
        target_mean: What a regressor adds to its outputs, after `target_scale`. Either may list a number for each.
        target_scale: What a regressor multiplies its outputs by, so that it can learn targets of any size.
        tie_word_embeddings: Whether a language model's head shares the weights of its embeddings.

    Runtime fields:
        use_cache: Whether a forward pass returns a cache, unless its caller says otherwise.
        conv_backend: The backend of `flashbutterfly.long_conv`. It depends on the machine, so it is never saved.
            Decoding from a cache uses `"torch"` in place of `"triton"`, which would compile for each new size.
        format_version: The version of the saved format. A config from a later one is refused.
    """

    model_type = "longconv"
    keys_to_ignore_at_inference = ["cache", "past_key_values"]
    conv_class: ClassVar[type[LongConv]] = LongConv  # of S4-style blocks; images have another
    fixed_fields: ClassVar[dict[str, Any]] = {}  # fields for which a subclass supports only one value
    code_module = "modeling_longconv"
    auto_classes = {
        "AutoConfig": "LongConvConfig",
        "AutoModel": "LongConvModel",
        "AutoModelForCausalLM": "LongConvForCausalLM",
        "AutoModelForMaskedLM": "LongConvForMaskedLM",
        "AutoModelForSequenceClassification": "LongConvForSequenceClassification",
        "AutoModelForTokenClassification": "LongConvForTokenClassification",
    }

    # Size
    hidden_size: int = 768
    num_hidden_layers: int = 12
    intermediate_size: int | None = None
    # Input
    vocab_size: int = 50257
    input_size: int | None = None
    bigram_buckets: int | None = None
    pad_token_id: int | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    # Block
    block_type: str = "h3"
    bidirectional: bool = False
    kernels_per_feature: int | None = None
    mlp_type: str = "gelu"
    norm_type: str = "layer"
    prenorm: bool = True
    final_norm: bool = True
    layer_norm_eps: float | int = 1e-5
    attention_layers: list[int] | None = None
    num_attention_heads: int | None = None
    initializer_range: float | int | None = None
    # Kernel
    kernel_length: int = 1024
    kernel_form: str = "direct"
    kernel_init: str = "geometric"
    squash: float | int = 0.001
    smooth_width: int = 0
    smooth_domain: str = "time"
    butterfly_block_size: int | None = None
    state_size: int | None = None
    # Hyena filter
    filter_size: int = 64
    filter_frequency: float | int = 10
    stored_filter_tables: bool = False
    # Dropout
    hidden_dropout: float | int = 0.0
    kernel_dropout: float | int = 0.0
    embedding_dropout: float | int | None = None
    attention_dropout: float | int = 0.0
    tie_dropout: bool = False
    # Head
    pooling: str = "mean"
    pair_head: bool = False
    classifier_bias: bool = True
    target_mean: float | int | list[float] = 0
    target_scale: float | int | list[float] = 1
    tie_word_embeddings: bool = True
    # Runtime
    use_cache: bool = True
    conv_backend: str = "auto"
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: Any) -> None:
        if self.intermediate_size is None:
            swiglu_size = 8 * math.ceil(self.hidden_size / 3)
            self.intermediate_size = swiglu_size if self.mlp_type == "swiglu" else 4 * self.hidden_size
        if self.attention_layers is None:
            usual = (1, 8) if self.block_type == "h3" else ()  # as in the paper
            self.attention_layers = [index for index in usual if index < self.num_hidden_layers]
        if self.initializer_range is None:
            self.initializer_range = 1.0 if self.block_type == "s4" and not self.tie_word_embeddings else 0.02
        if self.kernels_per_feature is None:
            self.kernels_per_feature = 2 if self.block_type == "s4" else 1
        if self.num_attention_heads is None:
            candidates = range(1, self.hidden_size // 64 + 1)  # the paper's heads have 64 features
            self.num_attention_heads = max((heads for heads in candidates if self.hidden_size % heads == 0), default=1)
        super().__post_init__(**kwargs)

    def validate_layer_type(self) -> None:
        """Replaces the base class's check, which knows only Transformers' own types."""

    def validate_sizes(self) -> None:
        for name in ("vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"):
            self.require(name, (getattr(self, name) or 0) >= 1, "at least 1")
        self.require("kernel_length", 1 <= self.kernel_length <= MAX_LENGTH, f"between 1 and {MAX_LENGTH}")
        self.require("smooth_width", self.smooth_width >= 0, "at least 0")
        for name in ("input_size", "filter_size", "bigram_buckets", "kernels_per_feature", "butterfly_block_size"):
            least = 2 if name == "butterfly_block_size" else 1
            self.require(name, getattr(self, name) is None or getattr(self, name) >= least, f"at least {least}")

    def validate_rates(self) -> None:
        for name in ("kernel_dropout", "hidden_dropout", "embedding_dropout", "attention_dropout"):
            self.require(name, 0 <= (getattr(self, name) or 0) < 1, "at least 0 and below 1")
        means, scales = numpy.ravel(self.target_mean), numpy.ravel(self.target_scale)
        self.require("target_mean", all(numpy.isfinite(means)), "finite")
        self.require("target_scale", all(0 < x < math.inf for x in scales), "finite and above 0")
        self.require("squash", 0 <= self.squash < math.inf, "finite and at least 0")
        for name in ("layer_norm_eps", "initializer_range", "filter_frequency"):
            self.require(name, 0 < (getattr(self, name) or 0) < math.inf, "finite and above 0")

    def validate_choices(self) -> None:
        choices: dict[str, Any] = {
            "block_type": MIXERS,
            "norm_type": ["layer", "rms", "batch"],
            "mlp_type": ["gelu", "swiglu"],
            "pooling": ["mean", "max", "mean_max", "last", "sublinear"],
            "kernel_form": KERNEL_FORMS,
            "kernel_init": KERNEL_INITS,
            "smooth_domain": ["time", "frequency"],
            "conv_backend": BACKENDS,
        }
        for name, allowed in choices.items():
            self.require(name, getattr(self, name) in allowed, " or ".join(map(repr, allowed)))

    def validate_block(self) -> None:
        for name, value in self.fixed_fields.items():
            self.require(name, getattr(self, name) == value, f"{value!r} in a {type(self).__name__}")
        if self.kernel_form != "direct":  # the other forms have starting values of their own
            self.require("kernel_init", self.kernel_init == "geometric", "left out unless `kernel_form` is 'direct'")
        if self.input_size is not None:
            self.require("pooling", self.pooling != "sublinear", "other than 'sublinear' with no tokens")
        if not self.bidirectional or self.pair_head or self.input_size is not None:  # a cache lacks the last token
            what = "None unless the model is `bidirectional`, reads tokens and has no `pair_head`"
            self.require("bigram_buckets", self.bigram_buckets is None, what)
        fits = self.norm_type != "batch" or self.block_type == "s4"
        self.require("norm_type", fits, f"'layer' or 'rms' with `block_type`={self.block_type!r}")
        for name, value in getattr(MIXERS.get(self.block_type), "fixed_fields", {}).items():
            self.require(name, getattr(self, name) == value, f"{value!r} with `block_type`={self.block_type!r}")

    def validate_attention(self) -> None:
        layers, depth = self.attention_layers, self.num_hidden_layers
        valid = layers is not None and len(set(layers) & set(range(depth))) == len(layers)
        self.require("attention_layers", valid, f"distinct indices from 0 to {depth - 1}")
        if layers and self.num_attention_heads:
            divides = self.hidden_size % self.num_attention_heads == 0
            self.require("num_attention_heads", divides, f"a divisor of `hidden_size` ({self.hidden_size})")
