"""The public operator, `long_conv`."""

import torch
from torch import Tensor

from flashbutterfly import cpu, direct, ops, products
from flashbutterfly.backends import BACKENDS, select
from flashbutterfly.operands import Operands
from flashbutterfly.transforms import is_eager, is_exporting_to_onnx
from flashbutterfly.validation import refuse_tangents, validate, validate_spans


def long_conv(
    u: Tensor,
    k: Tensor,
    skip: Tensor | None = None,
    *,
    k_future: Tensor | None = None,
    in_gate: Tensor | None = None,
    out_gate: Tensor | None = None,
    spans: Tensor | None = None,
    backend: str = "auto",
    keep_layout: bool = False,
) -> Tensor:
    """Convolve each channel of `u` with its own long kernel.

    With `x = in_gate * u`, and `x` zero outside the input:

        y[t] = out_gate[t] * (sum_j k[j] x[t - j] + sum_j k_future[j] x[t + 1 + j] + skip * x[t])

    Args:
        u: The input, `(batch, channels, length)`, with any strides.
        k: The kernel over the present and the past, `(channels, taps)`. `taps` may be less or more than `length`.
        skip: The weight with which each channel's input is added to its output, `(channels,)`.
        k_future: The kernel over the future, `(channels, taps)`, with its own number of taps. Without it the
            convolution is causal.
        in_gate: A tensor shaped like `u`, which multiplies the input before the convolution.
        out_gate: A tensor shaped like `u`, which multiplies the result.
        spans: Where each batch entry starts and stops, `(batch, 2)`. The steps outside `start <= t < stop` are padding:
            they count as zeros, whatever they hold, and their results are zero.
        backend: `"auto"`, `"cpu"` (C++), `"triton"` (GPU), `"torch"` (`torch.fft`) or `"direct"` (no FFT). A named
            backend that cannot run raises `BackendUnavailableError`.
        keep_layout: Whether a signal that lies in memory as `(channels, batch, length)` gives a result, or a gradient,
            that does too. A matrix product reads and writes that layout with no copy.

    Returns:
        A tensor of `u`'s shape and dtype: channels-last if `u` is, otherwise contiguous unless `keep_layout` applies.
    """
    if backend not in BACKENDS:
        raise ValueError(f"`backend` must be one of {BACKENDS}, got {backend!r}")
    operands = Operands(u, k, skip, k_future, in_gate, out_gate)
    validate(operands)
    if spans is not None:
        validate_spans(spans, u)
        if not (is_eager(*operands, spans) and backend != "direct" and select(backend, u) is cpu):
            return _with_masks(operands, spans, backend, keep_layout)
    if backend == "direct":  # exporters must see its plain operations, which a custom operator would hide
        return direct.by_definition(operands, keep_layout)
    if is_exporting_to_onnx():
        has_tables = isinstance(k.shape[1], int) and k.shape[1] > direct.FEW_TAPS  # they need a fixed number of taps
        return products.by_products(operands) if has_tables else direct.by_definition(operands)
    refuse_tangents("long_conv", *operands)
    return ops.convolve(operands, backend, spans, keep_layout)


def _with_masks(operands: Operands, spans: Tensor, backend: str, keep_layout: bool) -> Tensor:
    """Zeroes the padding of every signal and of the result, for a backend that cannot skip it."""
    u, k, skip, k_future, *gates = operands
    times = torch.arange(u.shape[2], device=u.device)
    real = ((spans[:, :1] <= times) & (times < spans[:, 1:]))[:, None]
    in_gate, out_gate = (None if gate is None else gate.where(real, 0) for gate in gates)
    x = u.where(real, 0)
    y = long_conv(
        x, k, skip, k_future=k_future, in_gate=in_gate, out_gate=out_gate, backend=backend, keep_layout=keep_layout
    )
    return y.where(real, 0)
