"""What a block asks of its mixer, and the form that lets a mixer run on a long input in pieces."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor, nn

from hf_longconv.layers.layout import Layout
from hf_longconv.layers.pieces import several_in_pieces
from hf_longconv.layers.streaming import ConvState

States = Sequence[ConvState] | None  # one for each of a mixer's convolutions, or None with no cache


class Projections(NamedTuple):
    """The inputs of a mixer's long convolutions. Each is `(batch, length, width)`."""

    signal: Tensor
    in_gate: Tensor | None  # multiplies `signal` before anything else happens to it
    later_gates: Sequence[Tensor]


class GatedMixer(nn.Module):
    """A mixer in three stages: `out_proj(mix(project(x)))`. Only `mix` needs the whole length at once."""

    convolutions: int  # how many states it needs
    lookback = 0  # how many earlier positions `project` reads
    out_proj: nn.Linear

    def project(self, hidden_states: Tensor, layout: Layout | None, states: States) -> Projections:
        """The work before the long convolutions."""
        raise NotImplementedError

    def mix(self, projections: Projections, layout: Layout | None, states: States) -> Tensor:
        """The long convolutions, with their gates."""
        raise NotImplementedError

    def forward(self, hidden_states: Tensor, layout: Layout | None = None, states: States = None) -> Tensor:
        return self.out_proj(self.mix(self.project(hidden_states, layout, states), layout, states))


def project_in_pieces(
    mixer: GatedMixer, hidden_states: Tensor, norm: Callable[[Tensor], Tensor], states: States
) -> Projections:
    """Computes `mixer.project(norm(hidden_states))` a piece at a time, for a first call with no padding."""
    length = hidden_states.shape[1]

    def between(start: int, stop: int) -> list[Tensor]:
        overlap = min(start, mixer.lookback)
        piece = norm(hidden_states[:, start - overlap : stop])
        signal, in_gate, later_gates = mixer.project(piece, None, states if stop == length else None)
        gated = signal if in_gate is None else signal * in_gate  # one tensor fewer to keep whole
        return [part[:, overlap:] for part in (gated, *later_gates)]

    # The states see only the last piece, so it holds all that a crop may take back.
    last = states[0].undoable if states and mixer.lookback else 0
    signal, *later_gates = several_in_pieces(between, length, hidden_states.device, last=last)
    return Projections(signal, None, later_gates)
