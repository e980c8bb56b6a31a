"""The residual blocks that a model stacks."""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor, nn
from torch.nn import functional
from transformers import Cache

from flashbutterfly.backends import resolve
from hf_longconv.layers.batch_norm import MaskedBatchNorm, run_batch_norm
from hf_longconv.layers.chain import Step, chain, is_hooked, tanh_gelu
from hf_longconv.layers.dropout import SequenceDropout
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.mixer import GatedMixer, Mixer, States, project_in_pieces
from hf_longconv.layers.mixers import MIXERS
from hf_longconv.layers.pieces import in_pieces, may_cut, pieces
from hf_longconv.layers.s4 import S4
from hf_longconv.models.longconv.attention import LongConvAttention
from hf_longconv.models.longconv.cache import conv_states
from hf_longconv.models.longconv.configuration import LongConvConfig
from hf_longconv.versions import GradientCheckpointingLayer

# A checkpoint's code has only the entry of its `norm_type`.
_NORMS = {"layer": nn.LayerNorm, "rms": nn.RMSNorm, "batch": MaskedBatchNorm}


def make_norm(config: LongConvConfig) -> nn.Module:
    """Builds the norm that `config.norm_type` names."""
    return _NORMS[config.norm_type](config.hidden_size, config.layer_norm_eps)


def apply_norm(config: LongConvConfig, norm: nn.Module, hidden_states: Tensor, layout: Layout | None) -> Tensor:
    """Applies `norm`. BatchNorm is also told which tokens are padding."""
    if config.norm_type == "batch":
        return run_batch_norm(norm, hidden_states, None if layout is None else layout.real)
    return chain(hidden_states, norm)


class LongConvMLP(nn.Module):
    """A block's position-wise network, with GELU or SwiGLU."""

    def __init__(self, config: LongConvConfig) -> None:
        super().__init__()
        self.config, inner_size = config, cast(int, config.intermediate_size)
        self.up_proj = nn.Linear(config.hidden_size, inner_size)
        self.gate_proj = nn.Linear(config.hidden_size, inner_size) if config.mlp_type == "swiglu" else None
        self.down_proj = nn.Linear(inner_size, config.hidden_size)

    def forward(self, hidden_states: Tensor) -> Tensor:
        if self.config.mlp_type != "swiglu" or self.gate_proj is None:
            return chain(hidden_states, self.up_proj, tanh_gelu, self.down_proj)
        gate = functional.silu(chain(hidden_states, self.gate_proj))
        return chain(gate * chain(hidden_states, self.up_proj), self.down_proj)


# The torch modules in a block, or in a LoRA layer, that treat each position separately.
_POSITION_WISE = (nn.Linear, nn.LayerNorm, nn.RMSNorm, nn.Identity, nn.Dropout, nn.ModuleDict, nn.ParameterDict)


def _is_stock(module: nn.Module) -> bool:
    """Returns whether `module` is of a known class and has no hook or patch, so that it is safe to run in pieces."""
    is_from_package = type(module).__module__.startswith("hf_longconv.")
    is_plain_lora = type(module).__module__ == "peft.tuners.lora.layer" and not module.lora_variant
    return (is_from_package or type(module) in _POSITION_WISE or is_plain_lora) and not is_hooked(module)


class LongConvBlock(GradientCheckpointingLayer):
    """GPT-2's pre-norm block, with a gated convolution or attention as its mixer."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.config, self.layer_idx = config, layer_idx
        self.mixer_norm = make_norm(config)
        self.mixer: LongConvAttention | Mixer
        if config.attention_layers and layer_idx in config.attention_layers:
            self.mixer = LongConvAttention(config, layer_idx)
        else:
            self.mixer = MIXERS[config.block_type](config)
        self.mlp_norm = make_norm(config)
        self.mlp = LongConvMLP(config)
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)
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
        if self.config.attention_layers and isinstance(self.mixer, LongConvAttention):
            mixed = self.mixer(chain(hidden_states, self.mixer_norm), attention_mask, cache, **kwargs)[0]
        else:
            mixer = cast(Mixer, self.mixer)
            states = conv_states(self, cache, hidden_states, layout)
            if may_cut() and isinstance(mixer, GatedMixer) and self._runs_in_pieces(hidden_states, layout, states):
                mixed = mixer.mix(project_in_pieces(mixer, hidden_states, self.mixer_norm, states), None, states)
                return self._finish_in_pieces(hidden_states, mixed, mixer.out_proj)
            mixed = mixer(chain(hidden_states, self.mixer_norm), layout, states)
        if may_cut() and self._runs_in_pieces(hidden_states):
            return self._finish_in_pieces(hidden_states, mixed)
        return self._finish(hidden_states, mixed)

    def _finish_in_pieces(self, hidden_states: Tensor, mixed: Tensor, *steps: Step) -> Tensor:
        def between(start: int, stop: int) -> Tensor:
            return self._finish(hidden_states[:, start:stop], chain(mixed[:, start:stop], *steps))

        return in_pieces(between, hidden_states.shape[1], hidden_states.device)

    def _runs_in_pieces(self, hidden_states: Tensor, layout: Layout | None = None, states: States = None) -> bool:
        """Returns whether to run in pieces: in evaluation, on a long input with no `layout` and nothing cached.

        A block that holds a user's code does not, as that code may expect the whole length.
        """
        is_short = len(pieces(hidden_states.shape[1], hidden_states.device)) == 1
        if is_short or layout is not None or not all(state.is_empty() for state in states or ()):
            return False
        has_attention = isinstance(self.mixer, LongConvAttention)  # which gets the whole length anyway
        stages = (stage for stage in self.children() if not (has_attention and stage is self.mixer))
        return not self.training and all(
            _is_stock(part) and not part.training for stage in stages for part in stage.modules()
        )

    def _finish(self, hidden_states: Tensor, mixed: Tensor) -> Tensor:
        """Adds the mixer's output to the residual stream, and then the MLP's."""
        hidden_states = chain(mixed, self.dropout, residual=hidden_states)
        return chain(hidden_states, self.mlp_norm, self.mlp, self.dropout, residual=hidden_states)


def _may_share_a_pass(mixer: Mixer, config: LongConvConfig, x: Tensor) -> bool:
    """Returns whether the block may fuse the mixer's last steps with its own. On Triton they keep another layout."""
    return type(mixer) is S4 and not is_hooked(mixer) and resolve(config.conv_backend, x) != "triton"


class LongConvS4Block(GradientCheckpointingLayer):
    """The S4-style mixer on a residual branch, with a norm before or after. It has no MLP."""

    def __init__(self, config: LongConvConfig, layer_idx: int) -> None:
        super().__init__()
        self.config, self.layer_idx, self.prenorm = config, layer_idx, config.prenorm
        self.norm = make_norm(config)
        self.mixer: Mixer = MIXERS[config.block_type](config)
        cast(Any, self.mixer.out_proj).starts_at_zero = config.prenorm and not config.final_norm
        self.dropout = SequenceDropout(config.hidden_dropout, config.tie_dropout)

    def forward(
        self, hidden_states: Tensor, layout: Layout | None = None, cache: Cache | None = None, **_: Any
    ) -> Tensor:
        states = conv_states(self, cache, hidden_states, layout)
        branch = apply_norm(self.config, self.norm, hidden_states, layout) if self.prenorm else hidden_states
        mix: Callable[..., Tensor] = self.mixer
        steps: list[Step] = [self.dropout]
        # Not in a checkpoint's code.
        if _may_share_a_pass(self.mixer, self.config, branch):
            mix, steps = cast(S4, self.mixer).mix, [*cast(S4, self.mixer).last_steps(), *steps]
        hidden_states = chain(mix(branch, layout, states), *steps, residual=hidden_states)
        return hidden_states if self.prenorm else apply_norm(self.config, self.norm, hidden_states, layout)
