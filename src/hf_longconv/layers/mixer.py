"""The base classes of mixers: what a block needs of one, and the stages that let one run on pieces of a long input."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn

from hf_longconv.layers.chain import chain
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.pieces import several_in_pieces
from hf_longconv.layers.projections import project_out
from hf_longconv.layers.streaming import ConvState

States = Sequence[ConvState] | None  # one for each of a mixer's convolutions, or None with no cache
NO_FILTER: dict[str, Any] = {"filter_size": 64, "filter_frequency": 10, "stored_filter_tables": False}


class Mixer(nn.Module):
    """The base of the modules that mix along the sequence in a block.

    A new mixer subclasses this, and gets a line in `MIXERS`. It is built as `Mixer(config)`, and ends in the linear
    layer `out_proj`. It mixes positions only through `Convolution` modules. It calls each by way of `convolve`, with
    the `layout` and one of the `states`. Padding, packed documents and the cache then work.

    `fixed_fields` lists the fields of the config for which the mixer supports only one value, with that value.
    """

    has_mlp: ClassVar[bool] = True  # if not, it sits in an S4-style block in place of GPT-2's
    # Not in a checkpoint's code.
    fixed_fields: ClassVar[dict[str, Any]] = {"kernels_per_feature": 1, "prenorm": True} | NO_FILTER
    convolutions: int  # how many it has; each needs a state in the cache
    out_proj: nn.Linear

    # Not in a checkpoint's code.
    def forward(self, hidden_states: Tensor, layout: Layout | None = None, states: States = None) -> Tensor:
        """Maps `(batch, length, hidden_size)` to the same shape."""
        raise NotImplementedError


class Projections(NamedTuple):
    """The inputs of a mixer's long convolutions. Each is `(batch, length, width)`."""

    signal: Tensor
    in_gate: Tensor | None  # multiplies `signal` before anything else happens to it
    later_gates: Sequence[Tensor]


class GatedMixer(Mixer):
    """A mixer in three stages: `out_proj(mix(project(x)))`. Only `mix` needs the whole length at once."""

    # Not in a checkpoint's code.
    lookback = 0  # how many earlier positions `project` reads

    # Not in a checkpoint's code.
    def project(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Projections:
        """Does the work that comes before the long convolutions."""
        raise NotImplementedError

    # Not in a checkpoint's code.
    def mix(self, projections: Projections, layout: Layout | None, states: States) -> Tensor:
        """Runs the long convolutions, with their gates."""
        raise NotImplementedError

    def forward(self, hidden_states: Tensor, layout: Layout | None = None, states: States = None) -> Tensor:
        return project_out(self.out_proj, self.mix(self.project(hidden_states, layout, states), layout, states))


def project_in_pieces(
    mixer: GatedMixer, hidden_states: Tensor, norm: Callable[[Tensor], Tensor], states: States
) -> Projections:
    """Computes `mixer.project(norm(hidden_states))` a piece at a time, for a first call with no padding."""
    length = hidden_states.shape[1]

    def between(start: int, stop: int) -> list[Tensor]:
        overlap = min(start, mixer.lookback)
        piece = chain(hidden_states[:, start - overlap : stop], norm)
        signal, in_gate, later_gates = mixer.project(piece, None, states if stop == length else None)
        gated = signal if in_gate is None else signal * in_gate  # one tensor fewer to keep whole
        return [part[:, overlap:] for part in (gated, *later_gates)]

    # The states see only the last piece, so it must hold every token that cropping the cache may undo.
    last = states[0].undoable if states and mixer.lookback else 0
    signal, *later_gates = several_in_pieces(between, length, hidden_states.device, last=last)
    return Projections(signal, None, later_gates)
