"""Which backends exist, which can run here, and which one `auto` means."""

from typing import Protocol

import torch
from torch import Tensor

from flashbutterfly import cpu, torch_fft, triton
from flashbutterfly.fallback import give_way
from flashbutterfly.operands import Gradients, Operands

BACKENDS = ("auto", "cpu", "triton", "torch", "direct")
_FASTEST = {"cpu": "cpu", "cuda": "triton"}  # by device type; ROCm's is "cuda" too


class Backend(Protocol):
    """Fills the tensors that it is given. The operands are valid and not empty."""

    def forward(self, operands: Operands, y: Tensor) -> None: ...

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None: ...


def backend_status() -> dict[str, str | None]:
    """For each backend, `None` if it is usable on this machine, or else the reason why not."""
    return {"cpu": cpu.why_unavailable(), "triton": triton.why_unavailable(), "torch": None, "direct": None}


def resolve(requested: str, u: Tensor) -> str:
    if requested != "auto":
        return requested
    return "torch" if u.dtype == torch.float64 else _FASTEST.get(u.device.type, "torch")


def select(requested: str, u: Tensor) -> Backend:
    name = resolve(requested, u)
    if name == "torch":
        return torch_fft
    if reason := (cpu if name == "cpu" else triton).why_unavailable() or why_unfit(name, u):
        give_way(requested, reason)
        return torch_fft
    if name == "cpu":
        return torch_fft if requested == "auto" and cpu.leaves_lanes_empty(*u.shape) else cpu
    from flashbutterfly.triton.guard import GuardedBackend  # imports Triton

    return GuardedBackend(requested)


def why_unfit(name: str, u: Tensor) -> str | None:
    if u.dtype == torch.float64:
        return "the input is float64; use backend='torch'"
    if _FASTEST.get(u.device.type) != name and not (name == "triton" and u.is_cpu and triton.is_interpreted()):
        return f"the input is on device {u.device}"
    return None
