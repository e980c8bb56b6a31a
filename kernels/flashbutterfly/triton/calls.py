"""Describes one call of the operator, in the form that the guard, the trial and ahead-of-time compilation take."""

from typing import NamedTuple

from torch import Tensor

from flashbutterfly import torch_fft
from flashbutterfly.operands import Gradients, Operands
from flashbutterfly.triton import passes, planner
from flashbutterfly.triton.few_taps import FewTaps
from flashbutterfly.triton.launches import Launch


class Call(NamedTuple):
    """The tensors of one call of the operator. It is a backward call if `grads` is given, and otherwise forward."""

    operands: Operands
    y: Tensor  # the output to fill or, in a backward call, the output's gradient
    grads: Gradients | None = None

    def plan_for(self, capability: int) -> planner.Plan | planner.Direct:
        """Chooses the method and the tiles for this call, on a GPU of this `Tile.capability`."""
        return planner.choose(self.operands, self.grads is not None, capability)

    def run(self, plan: planner.Plan | planner.Direct, launch: Launch, busy_programs: int | None = None) -> None:
        """Runs the call in Triton, handing each kernel to `launch`. `busy_programs` overrides `BUSY_PROGRAMS`."""
        method: FewTaps | passes.Passes
        if isinstance(plan, planner.Direct):
            method = FewTaps(plan, self.operands, launch)
        else:
            method = passes.Passes(plan, self.operands, launch, busy_programs or passes.BUSY_PROGRAMS)
        return method.forward(self.y) if self.grads is None else method.backward(self.y, self.grads)

    def run_in_torch(self) -> None:
        """Runs the same call on the `torch` backend."""
        if self.grads is None:
            return torch_fft.forward(self.operands, self.y)
        return torch_fft.backward(self.operands, self.y, self.grads)
