"""Transformers' GPT-2, with Butterfly matrices in its MLPs."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import GPT2Config, GPT2ForSequenceClassification, GPT2LMHeadModel, GPT2Model, GPT2PreTrainedModel
from transformers.activations import ACT2FN

from .compat_longconv import init, listed_as_causal, strict
from .operators_longconv import BACKENDS, block_product
from .saving_longconv import FORMAT_VERSION, Carried, CheckedConfig

_PAPER_BLOCK_SIZE = 256
_RANK_PER_FEATURE = 5 / 32  # 40 of 256, which gives the paper's 86M parameters
_FUSED = {"gelu_new": "gelu_pytorch_tanh"}  # the same function, in one pass over memory in place of eight


@strict
class ButterflyGPT2Config(CheckedConfig, GPT2Config):
    """The configuration of a GPT-2 whose MLPs have Butterfly matrices.

    It has the fields of Transformers' `GPT2Config`, and these. The defaults are the paper's model.

    Args:
        butterfly_block_size: Features in a block. It must divide `n_embd` and the MLP's width, and is by default the
            largest number up to 256 that does.
        butterfly_rank: The rank of the map from each input block to each output block. By default 5/32 of a block.
        butterfly_backend: The backend of the Butterfly product. It depends on the machine, so it is never saved.
        format_version: The version of the saved format. A config from a later one is refused.
    """

    model_type = "butterfly_gpt2"
    code_module = "modeling_butterfly_gpt2"
    auto_classes = {
        "AutoConfig": "ButterflyGPT2Config",
        "AutoModel": "ButterflyGPT2Model",
        "AutoModelForCausalLM": "ButterflyGPT2LMHeadModel",
        "AutoModelForSequenceClassification": "ButterflyGPT2ForSequenceClassification",
    }

    butterfly_block_size: int | None = None
    butterfly_rank: int | None = None
    butterfly_backend: str = "auto"
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: Any) -> None:
        super().__post_init__(**kwargs)  # first, because `hidden_size` may still set `n_embd`
        if self.butterfly_block_size is None:
            common = math.gcd(self.n_embd, self.mlp_size)
            self.butterfly_block_size = max(size for size in range(1, _PAPER_BLOCK_SIZE + 1) if common % size == 0)
            if self.butterfly_block_size <= 2:  # its factors would be no smaller than the dense matrix
                widths = f"`n_embd` ({self.n_embd}) and `n_inner` ({self.mlp_size})"
                raise ValueError(f"{widths} share no useful `butterfly_block_size`")
        if self.butterfly_rank is None:
            self.butterfly_rank = max(1, round(_RANK_PER_FEATURE * self.butterfly_block_size))

    @property
    def mlp_size(self) -> int:
        """The width of the MLPs."""
        return 4 * self.n_embd if self.n_inner is None else self.n_inner

    def validate_butterfly(self) -> None:
        """Checks the block size, the rank and the backend."""
        size = self.butterfly_block_size or 0
        divides = size >= 1 and self.n_embd % size == self.mlp_size % size == 0
        self.require("butterfly_block_size", divides, f"a divisor of both {self.n_embd} and {self.mlp_size}")
        self.require("butterfly_rank", 1 <= (self.butterfly_rank or 0) <= size, f"from 1 to the block size, {size}")
        self.require("butterfly_backend", self.butterfly_backend in BACKENDS, " or ".join(map(repr, BACKENDS)))


class ButterflyLinear(nn.Module):
    """A linear layer whose matrix is two block-diagonal factors with a permutation between them.

    Inputs and outputs come in blocks of `block_size`. `first` maps each input block to `rank` numbers for each output
    block. `second` maps the numbers that an output block receives to its features. So in the equivalent dense matrix,
    each `block_size × block_size` square has rank `rank`.
    """

    def __init__(self, in_features: int, out_features: int, block_size: int, rank: int, std: float = 0.02) -> None:
        """Starts with the output variance of a dense layer whose weights have the standard deviation `std`."""
        super().__init__()
        self.in_features, self.out_features = in_features, out_features
        inputs, outputs = in_features // block_size, out_features // block_size
        self.first = nn.Parameter(torch.empty(inputs, outputs, rank, block_size))
        self.second = nn.Parameter(torch.empty(outputs, block_size, inputs, rank))
        self.bias = nn.Parameter(torch.zeros(out_features))
        self.factor_std = (std**2 / rank) ** 0.25  # a dense weight is a sum of `rank` products of two of these
        for factor in (self.first, self.second):
            nn.init.normal_(factor, std=self.factor_std)

    def orthogonal_factors(self) -> tuple[Tensor, Tensor]:
        """Returns fresh values for `first` and `second`, whose blocks are orthogonal. Such factors learn faster."""

        def blocks(count: int, *shape: int) -> Tensor:
            drawn = torch.stack([nn.init.orthogonal_(torch.empty(shape, dtype=torch.float32)) for _ in range(count)])
            return drawn * (self.factor_std * max(shape) ** 0.5)

        inputs, outputs, rank, size = self.first.shape
        first, second = blocks(inputs, outputs * rank, size), blocks(outputs, size, inputs * rank)
        return first.view(self.first.shape), second.view(self.second.shape)

    def forward(self, x: Tensor, backend: str = "auto") -> Tensor:
        inputs, _, _, block_size = self.first.shape
        sent = block_product(self.first[:, :, :, None], x.reshape(-1, inputs, 1, block_size, 1), backend=backend)
        y = block_product(self.second[:, None], sent.transpose(1, 2), backend=backend)
        bias = self.bias.view(y.shape[1:])
        # Allocating a result costs as much as the sum, but `vmap` cannot always add in place.
        y = y + bias if torch._C._are_functorch_transforms_active() else y.add_(bias)
        return y.view(*x.shape[:-1], self.out_features)

    @torch.no_grad()
    def project(self, weight: Tensor) -> None:
        """Fits the factors to a dense `(out, in)` matrix, by an SVD of each square (Dao et al. 2022)."""
        inputs, outputs, rank, block_size = self.first.shape
        weight = weight.cpu()  # not every device has float64
        squares = weight.double().reshape(outputs, block_size, inputs, block_size).transpose(1, 2)
        left, values, right = torch.linalg.svd(squares)
        scales = values[..., :rank].sqrt()
        self.first.copy_((scales[..., None] * right[:, :, :rank]).transpose(0, 1).to(self.first.dtype))
        self.second.copy_((left[..., :rank] * scales[:, :, None]).transpose(1, 2).to(self.second.dtype))

    def extra_repr(self) -> str:
        *_, rank, block_size = self.first.shape
        return f"in_features={self.in_features}, out_features={self.out_features}, {block_size=}, {rank=}"


def _residual_std(config: ButterflyGPT2Config) -> float:
    return config.initializer_range / math.sqrt(2 * config.n_layer)


class ButterflyMLP(nn.Module):
    """GPT-2's MLP with Butterfly matrices.

    Its layers are not named as GPT-2's, so that LoRA's target `c_proj` matches only attention's layer.
    """

    def __init__(self, config: ButterflyGPT2Config) -> None:
        super().__init__()
        self.config = config
        block_size, rank = cast(int, config.butterfly_block_size), cast(int, config.butterfly_rank)
        self.up = ButterflyLinear(config.n_embd, config.mlp_size, block_size, rank, config.initializer_range)
        self.down = ButterflyLinear(config.mlp_size, config.n_embd, block_size, rank, _residual_std(config))
        self.act = ACT2FN[_FUSED.get(config.activation_function, config.activation_function)]
        self.dropout = nn.Dropout(config.resid_pdrop)

    def forward(self, hidden_states: Tensor) -> Tensor:
        backend = self.config.butterfly_backend
        return self.dropout(self.down(self.act(self.up(hidden_states, backend=backend)), backend=backend))


class ButterflyGPT2PreTrainedModel(Carried, GPT2PreTrainedModel):
    """The base of the Butterfly GPT-2 models, which initialises their weights.

    Args:
        config: A `ButterflyGPT2Config`. The weights are fresh; `from_pretrained` loads saved ones.
    """

    config: ButterflyGPT2Config
    model_parallel = False  # GPT-2's heads read it on Transformers 4

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, ButterflyLinear):
            for factor, values in zip((module.first, module.second), module.orthogonal_factors(), strict=True):
                init.copy_(factor, values)
            init.zeros_(module.bias)
        elif getattr(module, "writes_residual", False):
            init.normal_(module.get_parameter("weight"), std=_residual_std(self.config))


class ButterflyGPT2Model(ButterflyGPT2PreTrainedModel, GPT2Model):
    """The body of a GPT-2 with Butterfly MLPs. Its `forward` is that of Transformers' `GPT2Model`."""

    config: ButterflyGPT2Config

    def post_init(self) -> None:
        """Swaps in the Butterfly MLPs. GPT-2's constructor calls this before any weight is initialised or loaded."""
        self.config.validate()  # overrides passed to `from_pretrained` have not been checked yet
        block: Any
        for block in self.h:
            if not isinstance(block.mlp, ButterflyMLP):
                block.mlp = ButterflyMLP(self.config)
            # Outside its own tree, Transformers initialises leaves only, and would lose GPT-2's scaling of these.
            for attention in filter(None, (block.attn, getattr(block, "crossattention", None))):
                attention.c_proj.writes_residual = True
        super().post_init()


@listed_as_causal
class ButterflyGPT2LMHeadModel(ButterflyGPT2PreTrainedModel, GPT2LMHeadModel):
    """A Butterfly GPT-2 that predicts the next token. Its `forward` is that of Transformers' `GPT2LMHeadModel`."""

    config: ButterflyGPT2Config

    def __init__(self, config: ButterflyGPT2Config) -> None:
        GPT2PreTrainedModel.__init__(self, config)  # the head's own constructor would build a dense body
        self.transformer = ButterflyGPT2Model(config)
        self.lm_head = nn.Linear(config.n_embd, config.vocab_size, bias=False)
        self.loss_type = "ForCausalLM"  # Transformers cannot tell it from this name
        self.post_init()


class ButterflyGPT2ForSequenceClassification(ButterflyGPT2PreTrainedModel, GPT2ForSequenceClassification):
    """A Butterfly GPT-2 that labels each row. Its `forward` is that of `GPT2ForSequenceClassification`."""

    config: ButterflyGPT2Config
    accepts_loss_kwargs = False  # the loss is a mean over rows, which `Trainer` must divide when it accumulates

    def __init__(self, config: ButterflyGPT2Config) -> None:
        GPT2PreTrainedModel.__init__(self, config)
        self.num_labels = config.num_labels
        self.transformer = ButterflyGPT2Model(config)
        self.score = nn.Linear(config.n_embd, config.num_labels or 0, bias=False)
        self.post_init()
