"""The residual blocks that a model stacks."""

from typing import Any, cast

from torch import Tensor, nn
from torch.nn import functional
from transformers import Cache, GradientCheckpointingLayer

from hf_longconv.layers.batch_norm import MaskedBatchNorm
from hf_longconv.layers.dropout import SequenceDropout
from hf_longconv.layers.gated import Gated
from hf_longconv.layers.h3 import H3
from hf_longconv.layers.hyena import Hyena, ShortConv
from hf_longconv.layers.implicit_conv import ImplicitConv
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.long_conv import LongConv
from hf_longconv.layers.mixer import GatedMixer, project_in_pieces
from hf_longconv.layers.pieces import gelu, in_pieces, pieces
from hf_longconv.layers.s4 import S4
from hf_longconv.models.longconv.attention import LongConvAttention
from hf_longconv.models.longconv.cache import conv_states
from hf_longconv.models.longconv.configuration import LongConvConfig

_MIXERS: dict[str, type[H3 | Hyena | Gated]] = {"h3": H3, "hyena": Hyena, "gated": Gated}
_NORMS = {"layer": nn.LayerNorm, "rms": nn.RMSNorm, "batch": MaskedBatchNorm}


def make_dropout(config: LongConvConfig) -> nn.Module:
    return SequenceDropout(config.hidden_dropout, config.tie_dropout)


def make_norm(config: LongConvConfig) -> nn.Module:
    return _NORMS[config.norm_type](config.hidden_size, config.layer_norm_eps)


def apply_norm(norm: nn.Module, hidden_states: Tensor, layout: Layout | None) -> Tensor:
    """Only BatchNorm, which an adapter may have wrapped, needs to know the padding."""
    if layout is not None and any(isinstance(part, MaskedBatchNorm) for part in norm.modules()):
        return norm(hidden_states, layout.real)
    return norm(hidden_states)


class LongConvMLP(nn.Module):
    def __init__(self, config: LongConvConfig) -> None:
        super().__init__()
        inner_size = cast(int, config.intermediate_size)
        self.up_proj = nn.Linear(config.hidden_size, inner_size)
        self.gate_proj = nn.Linear(config.hidden_size, inner_size) if config.mlp_type == "swiglu" else None
        self.down_proj = nn.Linear(inner_size, config.hidden_size)

    def forward(self, hidden_states: Tensor) -> Tensor:
        if self.gate_proj is None:
            return self.down_proj(gelu(self.up_proj(hidden_states)))
        return self.down_proj(functional.silu(self.gate_proj(hidden_states)) * self.up_proj(hidden_states))


_STOCK_MODULES = {
    *_MIXERS.values(),
    *(LongConv, ImplicitConv, ShortConv, LongConvMLP, SequenceDropout, nn.Linear, nn.LayerNorm, nn.RMSNorm),
    *(nn.Identity, nn.Dropout, nn.ModuleDict, nn.ParameterDict),  # the parts of a LoRA layer
}


def _is_stock(module: nn.Module) -> bool:
    """Whether we know all that a call of `module` does."""
    is_plain_lora = type(module).__module__ == "peft.tuners.lora.layer" and not module.lora_variant
    is_patched = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return (type(module) in _STOCK_MODULES or is_plain_lora) and not is_patched


class LongConvBlock(GradientCheckpointingLayer):
    """GPT-2's pre-norm block, with a gated convolution or attention as its mixer."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx, self.kernel_length = layer_idx, config.kernel_length
        self.mixer_norm = make_norm(config)
        self.mixer: LongConvAttention | GatedMixer
        if layer_idx in (config.attention_layers or ()):
            self.mixer = LongConvAttention(config, layer_idx)
        else:
            self.mixer = _MIXERS[config.block_type](config.hidden_size, config)
        self.mlp_norm = make_norm(config)
        self.mlp = LongConvMLP(config)
        self.dropout = make_dropout(config)
        # Transformers initialises leaves only, so the layers that write to the residual stream carry their scale.
        for last in (self.mixer.out_proj, self.mlp.down_proj):
            last.init_scale = (2 * config.num_hidden_layers) ** -0.5

    def forward(
        self,
        hidden_states: Tensor,
        attention_mask: Tensor | None = None,
        layout: Layout | None = None,
        cache: Cache | None = None,
        **kwargs: Any,
    ) -> Tensor:
        length, device = hidden_states.shape[1], hidden_states.device
        is_whole = len(pieces(length, device)) == 1 or not self._may_run_in_pieces()
        project = None
        if isinstance(self.mixer, LongConvAttention):
            mixed = self.mixer(self.mixer_norm(hidden_states), attention_mask, cache, **kwargs)[0]
        else:
            states = conv_states(
                cache, self.layer_idx, self.mixer.convolutions, self.kernel_length, hidden_states, layout
            )
            if is_whole or layout is not None or not all(state.is_empty() for state in states or ()):
                mixed = self.mixer(self.mixer_norm(hidden_states), layout, states)
            else:
                mixed = self.mixer.mix(
                    project_in_pieces(self.mixer, hidden_states, self.mixer_norm, states), None, states
                )
                project = self.mixer.out_proj
        if is_whole:
            return self._finish(hidden_states, mixed)

        def finish_between(start: int, stop: int) -> Tensor:
            part = mixed[:, start:stop]
            return self._finish(hidden_states[:, start:stop], part if project is None else project(part))

        return in_pieces(finish_between, length, device)

    def _may_run_in_pieces(self) -> bool:
        """False if the block holds any code of a user's, which may expect one call on the whole length."""
        has_attention = isinstance(self.mixer, LongConvAttention)  # which gets the whole length anyway
        stages = (stage for stage in self.children() if not (has_attention and stage is self.mixer))
        has_global_hooks = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
        return not (self.training or has_global_hooks) and all(
            _is_stock(part) and not part.training for stage in stages for part in stage.modules()
        )

    def _finish(self, hidden_states: Tensor, mixed: Tensor) -> Tensor:
        hidden_states = hidden_states + self.dropout(mixed)
        return hidden_states + self.dropout(self.mlp(self.mlp_norm(hidden_states)))


class LongConvS4Block(GradientCheckpointingLayer):
    """The S4-style mixer on a residual branch, with a norm before or after. It has no MLP."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx, self.kernel_length, self.prenorm = layer_idx, config.kernel_length, config.prenorm
        self.norm = make_norm(config)
        self.mixer = S4(
            config.hidden_size, cast(int, config.kernels_per_feature), config, make_dropout(config), config.conv_class
        )
        cast(Any, self.mixer.out_proj).starts_at_zero = config.prenorm and not config.final_norm
        self.dropout = make_dropout(config)

    def forward(
        self, hidden_states: Tensor, layout: Layout | None = None, cache: Cache | None = None, **_: Any
    ) -> Tensor:
        states = conv_states(cache, self.layer_idx, self.mixer.convolutions, self.kernel_length, hidden_states, layout)
        branch = apply_norm(self.norm, hidden_states, layout) if self.prenorm else hidden_states
        hidden_states = hidden_states + self.dropout(self.mixer(branch, layout, states))
        return hidden_states if self.prenorm else apply_norm(self.norm, hidden_states, layout)
