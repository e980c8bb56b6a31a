"""Lists the backends, says which of them can run on this machine, and picks the one that runs a call."""

import functools
from typing import Protocol

import torch
from torch import Tensor

from flashbutterfly import cpu, torch_fft, triton
from flashbutterfly.fallback import give_way
from flashbutterfly.operands import Gradients, Operands

BACKENDS = ("auto", "cpu", "triton", "torch", "direct")
_FASTEST = {"cpu": "cpu", "cuda": "triton"}  # by device type; ROCm's is "cuda" too


class Backend(Protocol):
    """The interface of an FFT backend, which writes its results into tensors that the caller has allocated.

    The operands are already validated, and are never empty.
    """

    def forward(self, operands: Operands, y: Tensor) -> None:
        """Writes the convolution into `y`."""

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
        """Writes each gradient that `grads` has a tensor for, given the gradient of the output."""


def backend_status() -> dict[str, str | None]:
    """Reports which backends can run on this machine. It takes no arguments.

    Returns:
        A dict with the keys `"cpu"`, `"triton"`, `"torch"` and `"direct"`. Each value is `None` if that backend is
        usable, or else the reason why it is not.
    """
    return {"cpu": cpu.why_unavailable(), "triton": triton.why_unavailable(), "torch": None, "direct": None}


def resolve(requested: str, u: Tensor) -> str:
    """Returns the backend name that `requested` means for `u`'s device and dtype, whether or not it can run."""
    if requested != "auto":
        return requested
    return "torch" if u.dtype == torch.float64 else _FASTEST.get(u.device.type, "torch")


def select(requested: str, u: Tensor) -> Backend:
    """Returns the FFT backend that will run a call on `u`.

    If the backend cannot run, `auto` warns and uses `torch`, and a named one raises `BackendUnavailableError`.
    """
    name = resolve(requested, u)
    if name == "torch":
        return torch_fft
    if reason := (cpu if name == "cpu" else triton).why_unavailable() or why_unfit(requested, name, u):
        give_way(requested, reason)
        return torch_fft
    if name == "cpu":
        return torch_fft if requested == "auto" and cpu.leaves_lanes_empty(*u.shape) else cpu
    return _triton_backend(requested)


@functools.cache
def _triton_backend(requested: str) -> Backend:
    from flashbutterfly.triton.guard import GuardedBackend  # imports Triton

    return GuardedBackend(requested)


def why_unfit(requested: str, name: str, u: Tensor) -> str | None:
    """Returns why the backend `name`, `cpu` or `triton`, cannot take `u`'s dtype or device, or `None` if it can."""
    if u.dtype == torch.float64:
        return "the input is float64; use backend='torch'"
    if _FASTEST.get(u.device.type) != name and not (name == "triton" and u.is_cpu and triton.is_interpreted()):
        return f"the input is on device {u.device}"
    return triton.why_slow(u.device) if requested == "auto" and name == "triton" else None
