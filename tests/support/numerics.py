"""References for the operator. `definition` goes tap by tap, and shares no code with any backend."""

import functools

import torch
from torch.nn import functional

from flashbutterfly import long_conv


def relative_error(actual, expected, least=0.0):
    """In norm, against a norm of at least `least`; absolute where the expected tensor is all zeros."""
    assert actual.shape == expected.shape
    actual, expected = actual.detach().cpu().double(), expected.detach().cpu().double()
    return ((actual - expected).norm() / (max(expected.norm(), least) or 1.0)).item()


def definition(u, k, skip=None, k_future=None, in_gate=None, out_gate=None, taps=None):
    """`taps` lists the only indices to add up, for long kernels that are zero elsewhere."""
    x = u if in_gate is None else u * in_gate
    length = x.shape[-1]
    y = torch.zeros_like(x) if skip is None else skip[:, None] * x
    for kernel, delay_of in ((k, lambda j: j), (k_future, lambda j: -1 - j)):
        if kernel is None:
            continue
        y = y + 0 * kernel.sum()  # gives a gradient to a kernel whose taps all miss the input
        for j in range(kernel.shape[-1]) if taps is None else taps:
            delay = delay_of(j)
            if j < kernel.shape[-1] and abs(delay) < length:
                y = y + kernel[:, j, None] * functional.pad(x, (delay, -delay))
    return y if out_gate is None else y * out_gate


def values_and_gradients(function, operands, grad_y):
    leaves = {name: tensor.detach().requires_grad_() for name, tensor in operands.items()}
    y = function(**leaves)
    return {"y": y.detach(), **dict(zip(leaves, torch.autograd.grad(y, list(leaves.values()), grad_y), strict=True))}


def exact_values_and_gradients(operands, grad_y, taps=None):
    exact = {name: tensor.double() for name, tensor in operands.items()}
    return values_and_gradients(lambda **leaves: definition(**leaves, taps=taps), exact, grad_y.double())


def random_operands(batch, channels, length, taps=None, future_taps=None, dtype=torch.float32):
    """Every operand, with channels-last signals."""
    signals = {name: torch.randn(batch, length, channels).mT for name in ("u", "in_gate", "out_gate")}
    weights = {
        "k": torch.randn(channels, taps or length),
        "k_future": torch.randn(channels, future_taps or taps or length),
        "skip": torch.randn(channels),
    }
    return {name: tensor.to(dtype) for name, tensor in (signals | weights).items()}


def assert_matches_float64_fft(conv, operands):
    """For sizes that `definition` is too slow for. The `torch` backend is held to that elsewhere."""
    grad_y = torch.randn_like(operands["u"])
    actual = values_and_gradients(conv, operands, grad_y)
    exact = {name: tensor.double() for name, tensor in operands.items()}
    reference = functools.partial(long_conv, backend="torch")
    # The gradient of `skip` is one sum a channel. It may cancel, while its rounding error keeps the size of its terms.
    terms = grad_y * exact["u"] * exact.get("in_gate", 1) * exact.get("out_gate", 1)
    for name, expected in values_and_gradients(reference, exact, grad_y.double()).items():
        least = terms.norm().item() if name == "skip" else 0.0
        assert relative_error(actual[name], expected, least) < conv.tolerance(grad_y.dtype), name
