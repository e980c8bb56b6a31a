"""Transformers' GPT-2 with its MLPs replaced."""

import math
from typing import Any, cast

import torch
from torch import Tensor, nn
from transformers import GPT2ForSequenceClassification, GPT2LMHeadModel, GPT2Model, GPT2PreTrainedModel
from transformers.activations import ACT2FN
from transformers.initialization import normal_, zeros_

from hf_longconv.hub.model import HubModel
from hf_longconv.layers.butterfly_linear import ButterflyLinear
from hf_longconv.models.butterfly_gpt2.configuration import ButterflyGPT2Config
from hf_longconv.models.vocabulary import PaddedVocabulary
from hf_longconv.transformers_internals import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

_FUSED = {"gelu_new": "gelu_pytorch_tanh"}  # the same function, in one pass over memory in place of eight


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


class ButterflyGPT2PreTrainedModel(HubModel, GPT2PreTrainedModel):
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
            normal_(module.first, std=module.factor_std)
            normal_(module.second, std=module.factor_std)
            zeros_(module.bias)
        elif getattr(module, "writes_residual", False):
            normal_(module.get_parameter("weight"), std=_residual_std(self.config))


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


class ButterflyGPT2LMHeadModel(PaddedVocabulary, ButterflyGPT2PreTrainedModel, GPT2LMHeadModel):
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


# `Trainer` shifts the labels for label smoothing only if it finds the class in this table.
MODEL_FOR_CAUSAL_LM_MAPPING_NAMES[ButterflyGPT2Config.model_type] = ButterflyGPT2LMHeadModel.__name__
