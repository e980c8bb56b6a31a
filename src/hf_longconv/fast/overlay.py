"""Lays the fast paths over the plain models. Importing this replaces the functions that its decorators name.

Each replacement gets the plain function as its first argument. Some hand over to it what they cannot do faster. Those
of blocks and mixers repeat its steps through `chain`, which calls a step as usual unless it can fuse it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from flashbutterfly.backends import resolve
from flashbutterfly.butterfly.stage import can_fuse_stage, fused_stage
from flashbutterfly.cpu.chain import GROUP, can_take, run_chain
from flashbutterfly.cpu.learned import fused_learned_conv
from flashbutterfly.cpu.reductions import fused_batch_norm, fused_mean_and_max
from flashbutterfly.triton import why_slow
from hf_longconv.fast import cache as decoding
from hf_longconv.fast import pieces
from hf_longconv.fast.chain import Step, chain, fused_dropout, fused_twin, tanh_gelu
from hf_longconv.fast.channels_first import cat, chunk, drop, hand_over, project_in, project_out
from hf_longconv.fast.switch import may_run
from hf_longconv.models import (
    convolution_longconv,
    inputs_longconv,
    layers_longconv,
    modeling_longconv,
    operators_longconv,
)
from hf_longconv.models.configuration_longconv import LongConvConfig
from hf_longconv.models.convolution_longconv import SHORT_TAPS, Convolution, ImplicitConv, ShortConv
from hf_longconv.models.inputs_longconv import WHOLE_ROWS, BatchLayout
from hf_longconv.models.layers_longconv import MaskedBatchNorm
from hf_longconv.models.mixers_longconv import H3, S4, Gated, Hyena, SequenceDropout
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from hf_longconv.models.modeling_longconv import LongConvBlock, LongConvMLP, LongConvS4Block

Plain = Callable[..., Any]
_ROWS_FOR_DENSE = 256

# Two attributes that only the fast paths have: see `_find_spans`, and `cache.layer_types`.
BatchLayout.spans = None  # type: ignore[attr-defined]
LongConvConfig.layer_types = property(decoding.layer_types)  # type: ignore[attr-defined]


def replaces(owner: Any, name: str = "forward", even_compiled: bool = False, always: bool = False) -> Plain:
    """Returns a decorator that puts a function in the place of `owner`'s, for the passes in which it `may_run`.

    Args:
        even_compiled: Whether it also runs under `torch.compile`.
        always: Whether it runs in every pass, and decides for itself.
    """

    def lay_over(fast: Plain) -> Plain:
        plain = getattr(owner, name)

        @functools.wraps(plain)
        def either(*args: Any, **kwargs: Any) -> Any:
            is_fast = always or may_run(even_compiled=even_compiled)
            return fast(plain, *args, **kwargs) if is_fast else plain(*args, **kwargs)

        setattr(owner, name, either)
        if owner in (LongConvBlock, LongConvS4Block):
            owner.__init_subclass__()  # Transformers' hook, which wraps the new `forward` for activation checkpointing
        return fast

    return lay_over


# Blocks: fused position-wise steps, and pieces of a long input.


@replaces(LongConvBlock)
def _block(_: Plain, self: Any, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
    def finish(x: Tensor, mixed: Tensor, *steps: Step) -> Tensor:
        x = chain(mixed, *steps, self.dropout, residual=x)
        return chain(x, self.mlp_norm, self.mlp, self.dropout, residual=x)

    if not _may_cut(x, self.mlp_norm, self.mlp, self.dropout):
        return finish(x, self.mixer(chain(x, self.mixer_norm), layout, cache))
    if _may_cut_projections(self, x, layout, cache):
        mixed, steps = _mix(self.mixer, _project_in_pieces(self, x, cache), layout, cache), [self.mixer.out_proj]
    else:
        mixed, steps = self.mixer(chain(x, self.mixer_norm), layout, cache), []
    return pieces.in_pieces(lambda a, b: [finish(x[:, a:b], mixed[:, a:b], *steps)], x.shape[1], x.device)[0]


def _may_cut(x: Tensor, *parts: Any) -> bool:
    """Returns whether the modules may take `x` in pieces: it is long, and they are stock ones in evaluation."""
    if torch.is_grad_enabled() or x.shape[1] <= pieces.piece_length(x.device):
        return False
    modules = [module for part in parts for module in part.modules()]
    return may_run(*modules) and not any(module.training for module in modules)


def _may_cut_projections(block: Any, x: Tensor, layout: BatchLayout, cache: Any) -> bool:
    """Returns whether a block has a gated mixer that may be cut too, on a first call with no padding."""
    if type(block.mixer) not in (H3, Gated, Hyena) or not _may_cut(x, block.mixer_norm, block.mixer):
        return False
    return layout.is_whole and (cache is None or not cache.whole.get_seq_length(cache.index))


def _project_in_pieces(block: Any, x: Tensor, cache: Any) -> Sequence[Any]:
    """Computes `_project` of the normalised `x` a piece at a time."""
    mixer, length = block.mixer, x.shape[1]
    lookback = SHORT_TAPS - 1 if isinstance(mixer, Hyena) else 0
    layer = decoding.conv_layer(cache) if lookback else None

    def between(start: int, stop: int) -> list[Tensor]:
        overlap, is_cached = min(start, lookback), layer is not None and stop == length
        if layer is not None and is_cached:
            layer.count(start - overlap)  # the tokens before this piece, which the cache never sees
        piece = chain(x[:, start - overlap : stop], block.mixer_norm)
        signal, gate, *later_gates = _project(mixer, piece, WHOLE_ROWS, cache if is_cached else None)
        gated = signal if gate is None else signal * gate  # one tensor fewer to keep whole
        return [part[:, overlap:] for part in (gated, *later_gates)]

    # Only the last piece goes into the short convolution's state. It must be long enough for `cache.crop` to go back.
    last = 0 if layer is None else layer.undoable(mixer.short_conv, length)
    signal, *later_gates = pieces.in_pieces(between, length, x.device, last=last)
    return signal, None, *later_gates


@replaces(LongConvS4Block)
def _s4_block(_: Plain, self: Any, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
    mixer, normalize = self.mixer, functools.partial(modeling_longconv.normalize, self.config, self.norm)
    branch = normalize(x, layout.real) if self.prenorm else x
    # The mixer's last steps share the block's pass over the memory, but on Triton they keep another layout.
    if type(mixer) is S4 and may_run(mixer) and resolve(self.config.conv_backend, branch) != "triton":
        steps = functional.gelu, mixer.dropout, mixer.out_proj, functional.glu, self.dropout
        x = chain(_side_by_side(mixer, branch, layout, cache), *steps, residual=x)
    else:
        x = chain(mixer(branch, layout, cache), self.dropout, residual=x)
    return x if self.prenorm else normalize(x, layout.real)


@replaces(LongConvMLP)
def _mlp(_: Plain, self: Any, x: Tensor) -> Tensor:
    if self.gate_proj is None:
        return chain(x, self.up_proj, tanh_gelu, self.down_proj)
    return chain(functional.silu(chain(x, self.gate_proj)) * chain(x, self.up_proj), self.down_proj)


# Mixers: fused linear layers on a CPU, and the layout that the Triton kernels want on a GPU.


@replaces(H3, even_compiled=True)
@replaces(Gated, even_compiled=True)
@replaces(Hyena, even_compiled=True)
def _gated_mixer(_: Plain, self: Any, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
    return project_out(self.out_proj, _mix(self, _project(self, x, layout, cache), layout, cache))


def _project(mixer: Any, x: Tensor, layout: BatchLayout, cache: Any) -> Sequence[Any]:
    """Does a gated mixer's work before its long convolutions. Returns the signal, any gate on it, and other gates."""
    if isinstance(mixer, H3):
        query, key, value = project_in(x, layout, mixer.key_conv, mixer.q_proj, mixer.k_proj, mixer.v_proj)
        return key, None, value, query
    is_hyena = isinstance(mixer, Hyena)
    (projected,) = project_in(x, layout, mixer.long_conv if is_hyena else mixer.conv, mixer.in_proj)
    query, gate, value = chunk(mixer.short_conv(projected, layout, cache) if is_hyena else projected, 3, 2)
    return value, gate, query


def _mix(mixer: Any, projections: Sequence[Any], layout: BatchLayout, cache: Any) -> Tensor:
    """Runs a gated mixer's long convolutions, which alone need the whole length at once."""
    if not isinstance(mixer, H3):
        value, gate, query = projections
        conv = mixer.long_conv if isinstance(mixer, Hyena) else mixer.conv
        return conv(value, layout, cache, in_gate=gate, out_gate=query)
    key, _, value, query = projections
    # Either convolution can apply the gate between them. The backward pass is cheaper if the second does. In inference
    # the first does, because a cache can then keep its result and needs no product of its own.
    after_first, before_second = (None, value) if torch.is_grad_enabled() else (value, None)
    key = mixer.key_conv(key, layout, cache, out_gate=after_first)
    return mixer.value_conv(key, layout, cache, in_gate=before_second, out_gate=query)


@replaces(S4, even_compiled=True)
def _s4_mixer(_: Plain, self: Any, x: Tensor, layout: BatchLayout = WHOLE_ROWS, cache: Any = None) -> Tensor:
    mixed = _side_by_side(self, x, layout, cache)
    mixed = drop(self.dropout, functional.gelu(mixed)) if x.is_cuda else chain(mixed, functional.gelu, self.dropout)
    return chain(project_out(self.out_proj, mixed), functional.glu)


def _side_by_side(mixer: Any, x: Tensor, layout: BatchLayout, cache: Any) -> Tensor:
    signal = hand_over(x, layout, mixer.convs[0])
    results = [conv(signal, layout, cache) for conv in mixer.convs]
    return cat(results, 2) if len(results) > 1 else results[0]


# Convolutions: gates and padding in one call of the operator, and the decoding cache.


@replaces(Convolution, even_compiled=True)
def _convolution(
    plain: Plain, self: Any, u: Tensor, layout: Any = WHOLE_ROWS, cache: Any = None, **gates: Any
) -> Tensor:
    in_gate, out_gate, layer = gates.get("in_gate"), gates.get("out_gate"), decoding.conv_layer(cache)
    if cache is None:
        is_one_call = (layout.is_whole or layout.spans is not None) and getattr(self, "butterfly", None) is None
    else:
        is_one_call = layout.is_whole and layer is not None and layer.is_new(cache) and not self.config.state_size
    if not is_one_call:
        return plain(self, u, layout, cache, **gates)
    if layer is not None:
        layer.next_state(cache, self, u.shape[1], None).start(u if in_gate is None else u * in_gate, self.taps)
    is_cut = isinstance(self, ImplicitConv) and not torch.is_grad_enabled() and may_run()
    if is_cut and pieces.channels_at_once(self, u.shape[1]) < u.shape[2]:
        return pieces.convolve_in_groups(self, u, layout.spans, **gates)
    return self.convolve(self.regularized(u.shape[1]), u, in_gate, out_gate, spans=layout.spans, keep_layout=True)


@replaces(BatchLayout, "__init__")
def _find_spans(plain: Plain, self: Any, *args: Any, **kwargs: Any) -> None:
    """Notes where each row's real tokens start and stop, if they lie together, so that the operator skips the rest."""
    plain(self, *args, **kwargs)
    if (real := self.real) is not None and self.documents is None:
        starts = real.byte().argmax(1, keepdim=True)
        stops, columns = starts + real.sum(1, keepdim=True), torch.arange(real.shape[1], device=real.device)
        if torch.equal(real, (starts <= columns) & (columns < stops)):
            self.spans = torch.cat([starts, stops], 1)


@replaces(inputs_longconv, "prepare_cache", even_compiled=True)
def _prepare_cache(plain: Plain, cache: Any, config: Any) -> Any:
    return decoding.with_conv_layers(plain(cache, config), config)


@replaces(Convolution, "convolve_next", always=True)  # only the fast path can read a cache that it has filled
def _convolve_next(plain: Plain, self: Any, x: Tensor, real: Tensor | None, cache: Any) -> Tensor:
    layer = decoding.conv_layer(cache)
    if layer is None:
        return plain(self, x, real, cache)
    return decoding.convolve_next(self, layer.next_state(cache, self, x.shape[1], real), x, real)


@replaces(ShortConv, "backend")
def _short_backend(plain: Plain, self: Any) -> str:
    """Uses the C++ core or Triton, which sum so few taps directly. The `torch` backend would run an FFT."""
    backend, weight = self.config.conv_backend, self.weight
    has_fast_backend = (weight.is_cpu or weight.is_cuda) and weight.dtype != torch.float64 and backend != "torch"
    return backend if has_fast_backend and not (backend == "auto" and why_slow(weight.device)) else plain(self)


@replaces(ImplicitConv, "kernels")
def _implicit_kernels(plain: Plain, self: Any, taps: int | None = None) -> list[Tensor]:
    return plain(self, taps) if torch.is_grad_enabled() else pieces.implicit_kernels(self, taps or self.taps)


@replaces(convolution_longconv, "learned_conv")
def _learned_conv(plain: Plain, *operands: Tensor, backend: str) -> Tensor:
    plain = functools.partial(plain, backend=backend)
    return fused_learned_conv(plain, *operands) if resolve(backend, operands[0]) == "cpu" else plain(*operands)


@replaces(operators_longconv, "learned_stage")
def _learned_stage(
    plain: Plain, blocks: Tensor, x: Tensor, twiddles: Tensor | None, inverse: bool, backend: str
) -> Tensor:
    fuses = can_fuse_stage(blocks, x, backend)
    return (fused_stage if fuses else plain)(blocks, x, twiddles, inverse, backend)


@replaces(ButterflyLinear, even_compiled=True)
def _butterfly_linear(plain: Plain, self: Any, x: Tensor, backend: str = "auto") -> Tensor:
    """Multiplies the factors out for many rows on a GPU, where one dense product is faster than two thin ones."""
    if not (backend == "auto" and x.is_cuda and x.numel() >= _ROWS_FOR_DENSE * self.in_features):
        return plain(self, x, backend)
    weight = torch.einsum("opir,iorq->opiq", self.second, self.first)
    return functional.linear(x, weight.reshape(self.out_features, self.in_features), self.bias)


# Single steps that the C++ core runs faster than torch.


@replaces(convolution_longconv, "dropout")
def _drop_taps(plain: Plain, kernel: Tensor, rate: float) -> Tensor:
    """Torch's draws for a large kernel would cost as much as its convolution."""
    if 0 < rate < 1 and kernel.is_cpu and kernel.numel() % GROUP == 0 and can_take(taps := kernel.reshape(-1, GROUP)):
        return run_chain(taps, [fused_dropout(rate)]).view(kernel.shape)
    return plain(kernel, rate)


@replaces(SequenceDropout)
def _dropout(plain: Plain, self: Any, x: Tensor) -> Tensor:
    twin = self.training and self.p and fused_twin(self, x, x.shape[-1])
    return run_chain(x, [twin]) if twin else plain(self, x)


@replaces(modeling_longconv, "normalize")
def _normalize(plain: Plain, config: Any, norm: Any, x: Tensor, real: Tensor | None) -> Tensor:
    return plain(config, norm, x, real) if config.norm_type == "batch" else chain(x, norm)


@replaces(MaskedBatchNorm)
def _batch_norm(plain: Plain, self: Any, x: Tensor, real: Tensor | None = None) -> Tensor:
    """Gives whole rows a mask too, so that they reach the fused statistics."""
    if self.training and real is None and self.affine and self.track_running_stats and can_take(x):
        real = x.new_ones(x.shape[:2], dtype=torch.bool)
    return plain(self, x, real)


replaces(layers_longconv, "standardize_real")(fused_batch_norm)


@replaces(modeling_longconv, "pool")
def _pool(plain: Plain, hidden: Tensor, real: Tensor | None, pooling: str) -> Tensor:
    if (pooling == "last" and real is None) or not can_take(hidden):
        return plain(hidden, real, pooling)
    real = hidden.new_ones(hidden.shape[:2], dtype=torch.bool) if real is None else real
    if pooling == "last":  # the mean of that one token
        real = real & (real.long().cumsum(1) == real.sum(1, keepdim=True))
    mean, largest = fused_mean_and_max(lambda *inputs: (plain(*inputs, "mean"), plain(*inputs, "max")), hidden, real)
    return torch.cat({"max": [largest], "mean_max": [mean, largest]}.get(pooling, [mean]), 1)
