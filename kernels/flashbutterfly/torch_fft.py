"""The `torch` backend, which convolves with `torch.fft` on any device."""

import torch
from torch import Tensor

from flashbutterfly.circular import join_taps, split_gradient
from flashbutterfly.operands import Gradients, Operands, compute_dtype, unaliased_length
from flashbutterfly.sizes import fast_size


def forward(operands: Operands, y: Tensor) -> None:
    """Writes the convolution into `y`."""
    size = fast_size(unaliased_length(operands), multiple_of=2)
    spectrum = signal_spectrum(operands.u, operands.in_gate, size).mul_(torch.fft.rfft(join_taps(operands, size)))
    _store(y, torch.fft.irfft(spectrum, size), operands.out_gate)


def backward(operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
    """Writes the wanted gradients into `grads`, computing the spectra again from the operands."""
    size = fast_size(unaliased_length(operands), multiple_of=2)
    kernel = torch.fft.rfft(join_taps(operands, size))
    gradient = signal_spectrum(grad_y, operands.out_gate, size)

    # `conj()` only sets a flag, which operations inside a custom operator ignore under a dispatch mode.
    if grads.u is not None or grads.in_gate is not None:
        grad_x = torch.fft.irfft(gradient * kernel.conj_physical(), size)
        _store(grads.u, grad_x, operands.in_gate)
        _store(grads.in_gate, grad_x, operands.u)
        del grad_x

    if grads.wants_kernel or grads.out_gate is not None:
        signal = signal_spectrum(operands.u, operands.in_gate, size)
        if grads.wants_kernel:
            split_gradient(torch.fft.irfft(gradient.mul_(signal.conj_physical()).sum(0), size), operands, grads)
        if grads.out_gate is not None:
            _store(grads.out_gate, torch.fft.irfft(signal.mul_(kernel), size), grad_y)


def signal_spectrum(signal: Tensor, gate: Tensor | None, size: int) -> Tensor:
    """Returns the real FFT of `signal * gate`, padded with zeros to `size` points."""
    signal = signal.to(compute_dtype(signal))
    return torch.fft.rfft(signal if gate is None else signal * gate, size)


def _store(target: Tensor | None, padded: Tensor, gate: Tensor | None) -> None:
    """Writes `padded`, cut to the target's length and multiplied by `gate`, into `target` if there is one."""
    if target is None:
        return
    signal = padded[..., : target.shape[-1]]
    if gate is None:
        target.copy_(signal)
    else:
        torch.mul(signal, gate, out=target)
