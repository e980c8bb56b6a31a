"""The `torch` backend: `torch.fft`, on any device."""

import torch
from torch import Tensor

from flashbutterfly.operands import Gradients, Operands, compute_dtype, taps_in_reach, unaliased_length
from flashbutterfly.sizes import fast_size


def forward(operands: Operands, y: Tensor) -> None:
    size = fast_size(unaliased_length(operands), multiple_of=2)
    spectrum = _signal_spectrum(operands.u, operands.in_gate, size).mul_(_kernel_spectrum(operands, size))
    _store(y, torch.fft.irfft(spectrum, size), operands.out_gate)


def backward(operands: Operands, grad_y: Tensor, grads: Gradients) -> None:
    size = fast_size(unaliased_length(operands), multiple_of=2)
    kernel = _kernel_spectrum(operands, size)
    gradient = _signal_spectrum(grad_y, operands.out_gate, size)

    if grads.u is not None or grads.in_gate is not None:
        grad_x = torch.fft.irfft(gradient * kernel.conj(), size)
        _store(grads.u, grad_x, operands.in_gate)
        _store(grads.in_gate, grad_x, operands.u)
        del grad_x

    wants_kernel = any(grad is not None for grad in (grads.k, grads.skip, grads.k_future))
    if wants_kernel or grads.out_gate is not None:
        signal = _signal_spectrum(operands.u, operands.in_gate, size)
        if wants_kernel:
            _store_kernel_gradients(grads, torch.fft.irfft(gradient.mul_(signal.conj()).sum(0), size), operands)
        if grads.out_gate is not None:
            _store(grads.out_gate, torch.fft.irfft(signal.mul_(kernel), size), grad_y)


def _signal_spectrum(signal: Tensor, gate: Tensor | None, size: int) -> Tensor:
    signal = signal.to(compute_dtype(signal))
    return torch.fft.rfft(signal if gate is None else signal * gate, size)


def _kernel_spectrum(operands: Operands, size: int) -> Tensor:
    """The circular kernel has the past taps at its start, the future ones reversed at its end, and skip at lag 0."""
    past_taps, future_taps = taps_in_reach(operands)
    circular = operands.k.new_zeros(operands.k.shape[0], size, dtype=compute_dtype(operands.u))
    circular[:, :past_taps] = operands.k[:, :past_taps]
    if operands.k_future is not None:
        circular[:, size - future_taps :] = operands.k_future[:, :future_taps].flip(-1)
    if operands.skip is not None:
        circular[:, 0] += operands.skip
    return torch.fft.rfft(circular)


def _store(target: Tensor | None, padded: Tensor, gate: Tensor | None) -> None:
    if target is None:
        return
    signal = padded[..., : target.shape[-1]]
    if gate is None:
        target.copy_(signal)
    else:
        torch.mul(signal, gate, out=target)


def _store_kernel_gradients(grads: Gradients, circular: Tensor, operands: Operands) -> None:
    past_taps, future_taps = taps_in_reach(operands)
    if grads.k is not None:
        grads.k.zero_()[:, :past_taps] = circular[:, :past_taps]
    if grads.k_future is not None:
        grads.k_future.zero_()[:, :future_taps] = circular[:, circular.shape[-1] - future_taps :].flip(-1)
    if grads.skip is not None:
        grads.skip.copy_(circular[:, 0])
