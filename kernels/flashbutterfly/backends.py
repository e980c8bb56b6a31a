"""Which backends exist, which can run here, and which one `auto` means."""

import functools
import warnings
from typing import Protocol

import torch
from torch import Tensor

from flashbutterfly import cpu, torch_fft
from flashbutterfly.operands import Gradients, Operands

BACKENDS = ("auto", "cpu", "triton", "torch", "direct")


class BackendUnavailableError(RuntimeError):
    """The backend that was asked for by name cannot run this call."""


class Backend(Protocol):
    """Fills the tensors that it is given. The operands are valid and not empty."""

    def forward(self, operands: Operands, y: Tensor) -> None: ...

    def backward(self, operands: Operands, grad_y: Tensor, grads: Gradients) -> None: ...


def backend_status() -> dict[str, str | None]:
    """For each backend, `None` if it is usable on this machine, or else the reason why not."""
    return {
        "cpu": cpu.why_unavailable(),
        "triton": "this version has no Triton kernels; GPU tensors run on the `torch` backend",
        "torch": None,
        "direct": None,
    }


def select(name: str, u: Tensor) -> Backend:
    if name == "torch":
        return torch_fft
    fits_cpu = u.device.type == "cpu" and u.dtype != torch.float64
    if name == "auto":
        if not fits_cpu:
            return torch_fft
        if reason := cpu.why_unavailable():
            _warn_once(f"flashbutterfly is using its slower `torch` backend, because {reason}")
            return torch_fft
        return cpu
    if reason := backend_status()[name]:
        raise BackendUnavailableError(f"backend {name!r} cannot run: {reason}")
    if not fits_cpu:
        raise BackendUnavailableError(
            f"backend 'cpu' takes float32, bfloat16 and float16 on the CPU, but `u` is {u.dtype} on {u.device}; "
            "use backend='torch'"
        )
    return cpu


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
